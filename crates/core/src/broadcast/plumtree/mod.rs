//! Plumtree (Leitão, Pereira and Rodrigues, 2007), with repair by version vectors.
//!
//! Each sender's batches form a *stream*, which every node takes in order. So one number, the
//! *watermark*, says how many bytes of a stream a node has. It serves to detect duplicates, as the
//! announcement and as the acknowledgement. A node's watermarks are its *version vector*. A *floor*
//! says that a neighbour cannot supply a stream before some offset.
//!
//! Start with `protocol`, which follows the paper. It calls on `flow` for announcements and
//! credit, on `repair` to choose whom to graft, and on `streams` for retention. For each stream,
//! `streams` holds a `log`, a `tree`, the neighbours' `watermarks`, their `credit`, and what is
//! `missing`. `protocol/zones` bends the trees to zones, and `protocol/lane` is what a route adds.

mod confirm;
mod credit;
mod flow;
mod handover;
mod history;
mod limit;
mod log;
mod missing;
mod neighbors;
mod protocol;
mod repair;
mod retired;
mod streams;
mod timers;
mod tree;
mod watermarks;

pub(crate) use protocol::factory;
pub use protocol::{Config, Plumtree};
