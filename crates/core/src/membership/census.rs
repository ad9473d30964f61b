//! The list of all processes, which only a simulation can hand out.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::PeerId;

/// Every process of a simulation, in their order along a line. Its clones share one copy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Census(Arc<Lists>);

#[derive(Debug, PartialEq, Eq)]
struct Lists {
    /// The line, twice over, so that "everyone but me" is a slice.
    twice: Vec<PeerId>,
    places: BTreeMap<PeerId, usize>,
}

impl Census {
    /// These processes, in this order.
    pub fn new(processes: &[PeerId]) -> Self {
        let places = processes.iter().enumerate().map(|(place, &id)| (id, place)).collect();
        Self(Arc::new(Lists { twice: processes.repeat(2), places }))
    }

    pub(super) fn line(&self) -> &[PeerId] {
        &self.0.twice[..self.0.twice.len() / 2]
    }

    pub(super) fn place(&self, process: PeerId) -> Option<usize> {
        self.0.places.get(&process).copied()
    }

    /// Everyone but the process at `place`.
    pub(super) fn others(&self, place: Option<usize>) -> &[PeerId] {
        place.map_or(self.line(), |place| &self.0.twice[place + 1..place + self.line().len()])
    }
}
