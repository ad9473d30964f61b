//! The replicated store: the database of Demers et al. (Epidemic Algorithms for Replicated
//! Database Maintenance, 1987). Any node writes, every node reads locally, and all agree in the end.
//!
//! [`Store`], in `router`, passes each call on to these parts:
//!
//! - `table`: the entries, their indexes, and the watches. `entry` defines the kinds of entry.
//! - `database`: how sixteen databases share two stores.
//! - `write`, `merge`: how a client's write, and a peer's, get into the table.
//! - `spread`: broadcasts each write at once.
//! - `arrivals`: whether a peer's writes have come, so that its messages may follow.
//! - `sync`: anti-entropy, which repairs what the broadcast missed.
//! - `readiness`: when a node may serve reads, and when it has been away too long.
//! - `tombstones`: how entries age, and which nodes remember an old deletion.
//! - `handover`: a clean exit.
//! - `unsaved`, `restorer`, `timing`: what the driver needs for its disk.

mod arrivals;
mod clock;
mod config;
mod database;
mod entry;
mod handover;
mod merge;
mod readiness;
mod restorer;
mod router;
mod spread;
mod stamp;
mod sync;
mod table;
#[cfg(test)]
mod tests;
mod timing;
mod tombstones;
mod unsaved;
mod write;

pub use arrivals::{Arrival, Written};
pub use config::{Config, Direction};
pub use database::{Database, MAX_KEY_BYTES, Section};
pub use entry::Entry;
pub use restorer::{Damaged, Restorer};
pub use router::Store;
pub use stamp::Stamp;
pub use table::{Change, Interest, Keys, Kind, Stats, WatchId};
pub use tombstones::HOLDERS;
pub use unsaved::{Staged, Unsaved};
pub use write::{Full, Write};
