//! The Redis port: RESP2 and RESP3.
//!
//! Bytes arrive in an `inbox`, the `parser` finds commands in them, the `session` runs those, and
//! the `outbox` sends the replies along with the `subscriber`'s messages.

mod arguments;
mod commands;
mod connection;
mod cursors;
mod inbox;
mod keyspace;
mod outbox;
mod parser;
#[cfg(test)]
mod parser_tests;
mod reply;
mod session;
mod subscriber;

pub use connection::serve;
pub use cursors::Cursors;

/// All that a client hears when there is no place for it.
pub const TOO_MANY_CLIENTS: &str = "-ERR max number of clients reached\r\n";
