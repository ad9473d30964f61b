//! Runs Rumorwire's production core on a modelled network, in simulated time, by seed.
//!
//! **This crate is internal**: anything in it may change in any release. Use `rumorwire sim`.
//!
//! A [`Cluster`] holds the nodes, the links between them and the faults that befall both. The
//! same seed and the same calls always give the same run.
//!
//! ```
//! use rumorwire_sim::{Cluster, default_stack, secs};
//!
//! let mut cluster = Cluster::new(7, default_stack());
//! cluster.grow(8);
//! cluster.kill(3);
//! cluster.publish(0, b"news", b"hello").unwrap();
//! cluster.run_for(secs(5));
//! assert_eq!(cluster.history(7).payloads(), [b"hello"]);
//! assert_eq!(cluster.broken_promises(), []);
//! ```

pub mod analysis;
pub mod check;
pub mod compare;
pub mod observe;
pub mod page;
pub mod plan;
pub mod queries;
pub mod reproduce;
pub mod scenario;
pub mod store;
pub mod subscriptions;

mod cluster;
mod membership;
mod network;
mod overlay;
mod parallel;
mod promises;
mod queue;
mod run;
mod world;

use std::time::Duration;

use rumorwire_core::PeerId;
use rumorwire_core::engine::catalogue::{Choices, Driver, Stack};

pub use cluster::{
    Cluster, Load, NodeSpec, Progress, Reading, Receipt, Received, Roamer, first_processes,
};
pub use membership::stack_among;
pub use network::Network;
pub use overlay::{Degree, Overlay};
pub use parallel::Workers;
pub use promises::{Audit, Property, Tellings, Violation};
pub use run::{Latency, OnProgress, Report, Run, Share, run};
pub use scenario::{Scenario, ScenarioError};
pub use world::Firewall;

/// A machine's number, in the order of adding. It is also its address, and outlives restarts.
pub type NodeId = usize;

/// The most machines that a cluster can have.
pub const MAX_NODES: usize = 1 << 24;

/// The machine that a process runs or ran on, whose number is the low bits of the process's id.
pub fn node_of(process: PeerId) -> NodeId {
    process as usize % MAX_NODES
}

/// The protocols and settings of an agent that was given no flags.
pub fn default_stack() -> Stack {
    stack(&Choices::default())
}

/// The default settings with these protocols. Panics if they cannot work.
pub fn stack(choices: &Choices) -> Stack {
    choices.build(&Driver::PLAIN, |_| Ok(())).unwrap_or_else(|error| panic!("{error}")).0
}

/// A duration of `count` milliseconds.
pub const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// A duration of `count` seconds.
pub const fn secs(count: u64) -> Duration {
    Duration::from_secs(count)
}
