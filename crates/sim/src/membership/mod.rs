//! Memberships that only a simulation can run, since each needs a list of all processes.

mod everyone;
mod processes;
mod shape;

use std::sync::Arc;

use rumorwire_core::PeerId;
use rumorwire_core::engine::catalogue::{Choices, Driver, Stack, Views};
use rumorwire_core::protocol::params::SettingsError;

use self::processes::ProcessList;

/// Builds a stack for nodes that run no services and are given `processes`, the first process of
/// each machine. That list allows `ring`, `star`, and `full` with `spatial` or without a roster.
pub fn stack_among(processes: &[PeerId], choices: &Choices) -> Result<Stack, SettingsError> {
    let all = Arc::new(ProcessList::new(processes));
    let driver = Driver {
        memberships: &[
            ("full", (&|params, it| everyone::factory(params, &all, it.roster), Views::Sampled)),
            ("ring", (&|_, _| Ok(shape::factory(all.clone(), shape::ring)), Views::Symmetric)),
            ("star", (&|_, _| Ok(shape::factory(all.clone(), shape::star)), Views::Symmetric)),
        ],
        needs_neighbors: false,
    };
    Ok(choices.build(&driver, |_| Ok(()))?.0)
}
