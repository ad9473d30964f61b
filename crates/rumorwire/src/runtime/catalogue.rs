//! Tells a user who asks a real node for one of the simulator's memberships why it cannot run.

use rumorwire_core::engine::catalogue::{Choices, Driver, Views};
use rumorwire_core::membership::{Membership, full};
use rumorwire_core::protocol::params::{Built, Params, SettingsError};

/// The library, as the core's catalogue sees it. Its store and keyring need neighbours.
pub(crate) const DRIVER: Driver = Driver {
    memberships: &[
        ("full", (&full_without_spatial, Views::Sampled)),
        ("ring", (&refuse, Views::Symmetric)),
        ("star", (&refuse, Views::Symmetric)),
    ],
    needs_neighbors: true,
};

fn full_without_spatial(params: &mut Params, choices: &Choices) -> Built<dyn Membership> {
    if params.number("spatial", 0.0..=16.0)?.is_some() {
        let reason = "parameter `spatial` is for the simulator; agents take a zone";
        return Err(SettingsError(reason.into()));
    }
    full::factory(choices.roster)
}

fn refuse(_: &mut Params, choices: &Choices) -> Built<dyn Membership> {
    Err(SettingsError(format!("membership `{}` runs only in the simulator", choices.membership)))
}
