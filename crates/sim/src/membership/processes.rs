//! The first process of every machine, along a line in the order of the machines.

use rumorwire_core::PeerId;

use crate::node_of;

/// Holds the list twice in a row, so that all processes but one are always a single slice.
pub struct ProcessList(Vec<PeerId>);

impl ProcessList {
    pub fn new(processes: &[PeerId]) -> Self {
        Self(processes.repeat(2))
    }

    pub fn line(&self) -> &[PeerId] {
        &self.0[..self.0.len() / 2]
    }

    pub fn place(&self, process: PeerId) -> Option<usize> {
        Some(node_of(process)).filter(|&node| self.line().get(node) == Some(&process))
    }

    /// Everyone but the process at `place`.
    pub fn others(&self, place: Option<usize>) -> &[PeerId] {
        place.map_or(self.line(), |place| &self.0[place + 1..place + self.line().len()])
    }
}
