//! Rumorwire's protocols, as state machines with no sockets, clock or threads.
//!
//! **This crate is internal**: anything in it may change in any release. Use `rumorwire`.
//!
//! An [`Engine`] is one node. Its driver, the library or the simulator, feeds it frames and
//! timers, and implements [`Host`] to carry out what it asks for. Inside, each [`Protocol`] talks
//! to its twins on other nodes over a [`Channel`] of its own.

pub mod batch;
pub mod broadcast;
pub mod catalogue;
pub mod confirmation;
pub mod detector;
pub mod handover;
pub mod inbox;
pub mod keyring;
pub mod membership;
pub mod params;
pub mod pattern;
pub mod pattern_map;
pub mod replica;
pub mod roster;
pub mod search;
pub mod survey;
pub mod wire;

mod context;
mod cycle;
mod engine;
mod event;
mod features;
mod hash;
mod healing;
mod keepalive;
mod lane;
mod log;
mod pace;
mod protocol;
mod ranges;
mod settings;
mod time;

pub use context::{Context, Host, Rng};
pub use engine::Engine;
pub use event::{Event, Gap, Loss, PeerChange};
pub use features::Features;
pub use hash::{hash_bytes, mix};
pub use healing::{FIRST_NODE_WAIT, Joining};
pub use keepalive::{BEAT_PERIOD, SILENCE};
pub use lane::MessageId;
pub use protocol::{Alarm, Channel, Protocol, Service, Timer};
pub use ranges::Ranges;
pub use settings::{LEAST_RETENTION_BYTES, LEAST_RETENTION_TIME, MESSAGE_CEILING_BYTES, Settings};
pub use time::{Time, micros};

/// A process, by the random number that it drew at its start. A restart is a new peer.
pub type PeerId = u64;

/// Settings for a property test that tries the same cases each time.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1987);
    proptest::test_runner::Config { cases, rng_seed, ..Default::default() }
}
