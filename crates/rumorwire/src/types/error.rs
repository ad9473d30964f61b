//! What can go wrong.

use std::io;
use std::net::SocketAddr;

/// The result of this crate's calls.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. Its text names the cause.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The builder's settings, or the arguments of a call, cannot work.
    #[error("{0}")]
    Settings(String),
    /// A cluster key is malformed.
    #[error("{0}")]
    Key(String),
    /// The peer port could not be opened.
    #[error("cannot listen for peers on {addr}: {cause}")]
    #[non_exhaustive]
    Bind {
        /// The address asked for.
        addr: SocketAddr,
        /// What the system said.
        cause: io::Error,
    },
    /// Something is over its limit. Nothing was changed.
    #[error("the {what} has {size} bytes, over the limit of {limit}")]
    #[non_exhaustive]
    TooLarge {
        /// What is too large, such as `topic` or `value`.
        what: &'static str,
        /// Its size in bytes.
        size: usize,
        /// The most allowed.
        limit: usize,
    },
    /// The node or the cluster cannot do this in its present state. Nothing was changed.
    #[error("{0}")]
    Refused(String),
    /// The node stopped, because a live node that started earlier has the same name. If two start
    /// within moments of each other, either may be the one that stops.
    #[error("the name `{name}` is taken by the live node at {addr}")]
    #[non_exhaustive]
    NameTaken {
        /// The name.
        name: String,
        /// The older node's address.
        addr: String,
    },
    /// The node shut down before peers that stay had taken all its messages, keys and deletions.
    #[error("stopped with {messages} messages or writes that the neighbours may not have")]
    #[non_exhaustive]
    Unsent {
        /// The total of those messages, keys and deletions. The log gives the number of each.
        messages: u64,
    },
    /// The node has not yet loaded the store, so any answer might be wrong.
    #[error("the store is still loading from the cluster")]
    Loading,
    /// The write would take the store past its limit. Nothing was changed.
    #[error("the store is full: its {what} take {used} bytes, and the limit is {limit}")]
    #[non_exhaustive]
    StoreFull {
        /// What fills the store: keys and values, or tombstones ("certificates of deleted keys").
        what: &'static str,
        /// The bytes that those take.
        used: u64,
        /// The most allowed.
        limit: u64,
    },
    /// The data directory was refused at the start, or a change could not be synced to it.
    #[error("{0}")]
    Storage(String),
    /// The node has stopped.
    #[error("the node has stopped")]
    Stopped,
    /// The node stopped at once, as in a crash, because its own code panicked with this message.
    #[error("the node has stopped after a panic, which is a bug: {0}")]
    Panicked(String),
    /// A [`Cursor`](crate::Cursor) is malformed, or is not for this cluster or namespace.
    #[error("{0}")]
    Cursor(String),
    /// No live member with a query's tags answers its name. Nothing was asked.
    #[error("{0}")]
    NoResponder(String),
    /// No node of this cluster answered at the address to [join](crate::Node::join).
    #[error("{0}")]
    Unreachable(String),
}

impl Error {
    pub(crate) fn check_size(what: &'static str, size: usize, limit: usize) -> Result<()> {
        if size > limit { Err(Self::TooLarge { what, size, limit }) } else { Ok(()) }
    }
}
