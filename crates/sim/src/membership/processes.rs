//! Every process of a simulation, in their order along a line.

use std::collections::BTreeMap;

use rumorwire_core::PeerId;

pub struct ProcessList {
    /// The line, twice over, so that "everyone but me" is a slice.
    twice: Vec<PeerId>,
    places: BTreeMap<PeerId, usize>,
}

impl ProcessList {
    pub fn new(processes: &[PeerId]) -> Self {
        Self { twice: processes.repeat(2), places: processes.iter().copied().zip(0..).collect() }
    }

    pub fn line(&self) -> &[PeerId] {
        &self.twice[..self.twice.len() / 2]
    }

    pub fn place(&self, process: PeerId) -> Option<usize> {
        self.places.get(&process).copied()
    }

    /// Everyone but the process at `place`.
    pub fn others(&self, place: Option<usize>) -> &[PeerId] {
        place.map_or(self.line(), |place| &self.twice[place + 1..place + self.line().len()])
    }
}
