// express-server.js REDIS_URL
// An Express server that keeps its logins in Redis for an hour. It prints its port.

import { createServer } from "node:http";
import { RedisStore } from "connect-redis";
import express from "express";
import session from "express-session";
import { createClient } from "redis";

/** @typedef {import("express-session").Session & { user?: string }} Login */

const client = await createClient({ url: process.argv[2] }).connect();
const app = express();

app.use(
  session({
    store: new RedisStore({ client }),
    secret: "only for tests",
    cookie: { maxAge: 3_600_000 },
    resave: false,
    saveUninitialized: false,
  }),
);

app.post("/login/:user", (request, response) => {
  /** @type {Login} */ (request.session).user = request.params.user;
  response.send("welcome");
});

app.get("/user", (request, response) => {
  response.send(/** @type {Login} */ (request.session).user ?? "unknown");
});

app.post("/logout", (request, response, next) => {
  request.session.destroy((error) => (error ? next(error) : response.send("goodbye")));
});

const http = createServer(app).listen(0, "127.0.0.1", () => {
  console.log(/** @type {import("node:net").AddressInfo} */ (http.address()).port);
});
