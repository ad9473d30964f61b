//! Full membership: everyone knows everyone, from the roster.

use std::sync::Arc;

use super::interface::Membership;
use crate::protocol::params::{Built, SettingsError};
use crate::{Context, PeerChange, PeerId, Protocol, View};

/// Builds the `full` membership, which takes no parameters but needs the roster.
pub fn factory(has_roster: bool) -> Built<dyn Membership> {
    if !has_roster {
        let reason = "membership `full` learns of everyone from the roster, which is off";
        return Err(SettingsError(reason.into()));
    }
    Ok(Arc::new(|| Box::new(Listed(Vec::new()))))
}

/// Invariant: it holds the other members that the roster lists as alive, sorted by id.
struct Listed(Vec<PeerId>);

impl View for Listed {
    fn neighbors(&self) -> &[PeerId] {
        &self.0
    }
}

impl Membership for Listed {}

impl Protocol for Listed {
    fn on_peer(&mut self, peer: PeerId, change: PeerChange, cx: &mut Context) {
        match (change, self.0.binary_search(&peer)) {
            (PeerChange::Alive, Err(index)) if peer != cx.me => self.0.insert(index, peer),
            (PeerChange::Failed | PeerChange::Left, Ok(index)) => drop(self.0.remove(index)),
            _ => {}
        }
    }

    fn knows(&self, peer: PeerId) -> bool {
        self.0.binary_search(&peer).is_ok()
    }
}
