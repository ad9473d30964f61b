// socketio-server.js REDIS_URL NAME classic|sharded
// A Socket.IO server that does what its clients ask, and acknowledges with the result. It prints
// its port.

import { createServer } from "node:http";
import { createAdapter, createShardedAdapter } from "@socket.io/redis-adapter";
import { createClient } from "redis";
import { Server } from "socket.io";

const [url, name, kind] = process.argv.slice(2);

const publisher = await createClient({ url }).connect();
const subscriber = await publisher.duplicate().connect();
const adapter = (kind === "sharded" ? createShardedAdapter : createAdapter)(publisher, subscriber);
const http = createServer();
const io = new Server(http, { adapter });

io.on("question", (text, answer) => answer(`${name} heard ${text}`));

io.on("connection", (socket) => {
  socket.data.server = name;

  /**
   * A failure goes to the client too, so that the test shows it.
   * @param {string} event
   * @param {(...args: string[]) => unknown} action
   */
  function serve(event, action) {
    socket.on(event, async (...args) => {
      const acknowledge = args.pop();
      try {
        acknowledge((await action(...args)) ?? true);
      } catch (error) {
        acknowledge(String(error));
      }
    });
  }

  serve("join", (room) => socket.join(room));
  serve("tell room", (room, text) => io.to(room).emit("news", text));
  serve("tell all", (text) => io.emit("news", text));
  serve("ask servers", (text) => io.serverSideEmitWithAck("question", text));
  serve("ask clients", (text) => io.timeout(20_000).emitWithAck("question", text));
  serve("fetch sockets", async () => {
    const sockets = await io.fetchSockets();
    return sockets.map(({ data, id }) => [data.server, id]);
  });
});

http.listen(0, "127.0.0.1", () => {
  console.log(/** @type {import("node:net").AddressInfo} */ (http.address()).port);
});
