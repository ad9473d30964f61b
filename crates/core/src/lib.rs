//! Rumorwire's protocols, as state machines with no sockets, clock or threads.
//!
//! **This crate is internal**: anything in it may change in any release. Use `rumorwire`.
//!
//! An [`Engine`] is one node. Its driver, the library or the simulator, feeds it frames and timers,
//! and implements [`Host`] to carry out what it asks for. Inside, each [`Protocol`] talks to the
//! same protocol on other nodes, over a [`Channel`] of its own.

pub mod broadcast;
pub mod delivery;
pub mod engine;
pub mod membership;
pub mod protocol;
pub mod queries;
pub mod resume;
pub mod roster;
pub mod services;
pub mod store;
pub mod subscriptions;
pub mod wire;

pub use engine::{Engine, MessageId};
pub use protocol::{
    Alarm, Channel, Context, Event, Gap, Host, Loss, MAX_MEMBERS, Members, Namespace, PeerChange,
    Protocol, Rng, Service, Settings, Time, Timer, View, micros,
};
pub use wire::{Features, hash_bytes, mix};

/// A process, by the random number that it drew at its start. A restart is a new peer.
pub type PeerId = u64;

/// Settings for a property test that tries the same cases each time.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1987);
    proptest::test_runner::Config { cases, rng_seed, ..Default::default() }
}
