//! The Redis port: RESP2 and RESP3.
//!
//! In a `connection`, the `reader` takes bytes and has the `parser` find commands in them. The
//! `session` runs those, and the `writer` sends the replies along with the `subscriber`'s messages.

mod arguments;
mod commands;
mod connection;
mod keyspace;
mod parser;
#[cfg(test)]
mod parser_tests;
mod reader;
mod reply;
mod resuming;
mod session;
mod subscriber;
mod writer;

pub use connection::serve;

/// What a client is sent before it is closed, when `--max-clients` is reached.
pub const TOO_MANY_CLIENTS: &str = "-ERR max number of clients reached\r\n";
