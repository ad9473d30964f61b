//! Queries: one node asks, and the responders of a name answer.
//!
//! The asker knows from the table of subscriptions whom to expect. Its question goes down a
//! Plumtree, or over a link if it is for a single node. Answers come back over direct links, so no
//! node depends on another to be heard. A large answer is first offered, and the asker fetches it
//! when it has room.
//!
//! - `router`: [`Queries`], which passes each call on to the others.
//! - `asking`: this node's open queries. `gathering` is one of them, and `choice` picks its nodes.
//! - `responders`: this node's responders, and the queries that they have yet to answer.
//! - `askers`: which queries have come before, and the time on each asker's clock.
//! - `replies`: the answers that their askers have yet to acknowledge.
//! - `post`: the way that each letter takes.

mod askers;
mod asking;
mod choice;
mod gathering;
mod post;
mod replies;
mod responders;
mod router;

use std::time::Duration;

pub use asking::Query;
pub use gathering::{Answer, Progress};
pub use responders::{Job, Ticket};
pub use router::{Queries, Woken};

/// The most queries that a node has open. Each takes one of this many slots.
pub const MAX_OPEN: u64 = 1 << 10;
/// The most responders that a node has.
pub const MAX_RESPONDERS: u32 = 1024;
/// The longest that a query may wait.
pub const MAX_WITHIN: Duration = Duration::from_secs(600);
/// The longest text of a responder's error. A longer one is cut.
pub const MAX_ERROR_BYTES: usize = 4096;

/// Why a node cannot ask.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// No live member with those tags has a responder of that name.
    NoResponder,
    /// It has [`MAX_OPEN`] queries open, or their payloads fill its retention.
    Busy,
}
