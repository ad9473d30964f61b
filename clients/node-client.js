// node-client.js ioredis|node-redis PORT
// Stores each message of `news`, reads it back, and says so on `answers`. It leaves reconnecting
// to the client library.

import { Redis } from "ioredis";
import { createClient } from "redis";

const [library, port] = [process.argv[2], Number(process.argv[3])];
const host = "127.0.0.1";

/** The tests kill the agent on purpose. */
function ignore() {}

if (library === "ioredis") {
  const client = new Redis({ host, port }).on("error", ignore);
  const subscriber = client.duplicate().on("error", ignore);
  subscriber.on("message", async (_channel, message) => {
    const replies = await client.multi().set("last", message, "EX", 100).get("last").exec();
    const [, keys] = await client.scan(0);
    await client.publish("answers", `stored ${replies?.[1][1]} under ${keys}`);
  });
  await subscriber.subscribe("news");
} else {
  const client = await createClient({ socket: { host, port } }).on("error", ignore).connect();
  const subscriber = await client.duplicate().on("error", ignore).connect();
  await subscriber.subscribe("news", async (message) => {
    const replies = await client.multi().setEx("last", 100, message).get("last").exec();
    const { keys } = await client.scan("0");
    await client.publish("answers", `stored ${replies[1]} under ${keys}`);
  });
}
