//! Tests of the `rumorwire` binary: real processes, real sockets, all on loopback.

mod access;
mod bad_input;
mod client_limits;
mod command_line;
mod delivery;
mod deploys;
mod durability;
mod export;
mod full_disk;
mod half_close;
mod handlers;
mod harness;
mod http;
mod loopbacks;
mod one_redis;
mod openapi;
mod protocols;
mod queries;
mod redis;
mod released;
mod resuming;
mod roster;
mod routes;
mod simulator;
mod store;
mod unread_output;
