//! Who subscribes to what, across the cluster.
//!
//! Each process is the only writer of its *part* of the table. It sends its changes down a
//! Plumtree of the table's own, and its part goes when the roster says that it has. A node that
//! missed some changes, or started after them, loads the part from a neighbour in pages.
//! Only queries and the lanes with a route depend on this table for delivery. It also lists whom
//! publishers wait for, so that every node can say so.
//!
//! - `router`: [`Subscriptions`], which passes each call on to the others.
//! - `outbox`: this node's unsent changes.
//! - `parts`: the version of each other node's part, and which parts are being loaded.
//! - `loading`: the loading of one part.
//! - `table`: the counts, and their indexes.
//! - `key`: what a row of the table is about.

mod key;
mod loading;
mod outbox;
mod parts;
mod router;
mod table;

pub use key::Holdup;
pub use router::Subscriptions;
pub use table::{Listed, Scope, Table};
