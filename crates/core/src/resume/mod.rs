//! Resuming: a subscriber leaves one node, and goes on at any other with nothing missed.
//!
//! A cursor is a version vector, so this is Golding's timestamped anti-entropy with a subscriber at
//! one end. Each batch carries the cluster's time. A cursor lists only the streams that moved after
//! its *cutoff*, and the time tells what it has seen of all others.
//!
//! - `replay`: one subscription's cursor, and what the subscription is still owed.
//! - `history`: fetches what this node does not retain from its peers.
//! - `calendar`: the cluster's time, and the cutoff that is safe on this node.
//! - `cursor`: the cursor itself, and its encoding.

mod calendar;
mod cursor;
mod history;
mod replay;
mod vanished;

pub(crate) use calendar::{Calendar, Report, SLACK_MS, millis};
pub use cursor::{Cursor, MAX_STREAMS};
pub(crate) use history::{Found, History};
pub(crate) use replay::Reach;
pub use replay::Replay;
