// resuming-client.js ioredis|node-redis PORT CHANNEL
// Prints each message of a channel. Only the connection's name makes it resume.

import { Redis } from "ioredis";
import { createClient } from "redis";

const [library, port, channel] = [process.argv[2], Number(process.argv[3]), process.argv[4]];
const [host, name] = ["127.0.0.1", `resume:${library}`];

/** The tests kill the agents on purpose. */
function ignore() {}

if (library === "ioredis") {
  const subscriber = new Redis({ host, port, connectionName: name }).on("error", ignore);
  subscriber.on("message", (_channel, message) => console.log(message));
  await subscriber.subscribe(channel);
} else {
  const client = createClient({ socket: { host, port }, name }).on("error", ignore);
  await (await client.connect()).subscribe(channel, (message) => console.log(message));
}
console.error("subscribed");
