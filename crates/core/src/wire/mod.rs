//! Everything that peers say to each other, encoded as Protocol Buffers.
//!
//! A tag is never reused or renumbered. A node skips the fields and the kinds of message that it
//! does not know, so releases can add both.

pub mod batch;
pub mod epidemic;
pub mod group;
pub mod handover;
pub mod membership;
pub mod plumtree;
pub mod queries;
pub mod resume;
pub mod roster;
pub mod services;
pub mod store;
pub mod subscriptions;

mod features;
mod frame;
mod hash;
mod partial;
mod shared;

pub use batch::{Batch, Data};
pub use features::Features;
pub use frame::{Frame, HEADER_BYTES, Message};
pub use hash::{hash_bytes, mix};
pub use partial::{Head, Partial, frame_bytes};
pub use shared::Shared;
