//! The Redis commands. Replies and error texts are those of Redis 7.0.

pub mod clients;
mod docs;
mod expiry;
mod identity;
pub mod info;
pub mod pubsub;
mod reads;
pub mod rights;
pub mod server;
pub mod store;
mod table;
mod transaction;
mod unsupported;
mod writes;

pub use identity::Identity;
pub use reads::Reads;
pub use table::{Command, Run, find};
pub use transaction::Transaction;
pub use writes::{Writes, set};
