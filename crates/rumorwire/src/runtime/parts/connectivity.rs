//! Whether the node is cut off, as its watchers were last told.

use rumorwire_core::{Engine, Time};

use crate::Connectivity;

/// Invariant: `latest` is kept up to date only while someone watches.
#[derive(Default)]
pub(crate) struct ConnectivityWatchers {
    latest: Option<Connectivity>,
    watchers: u64,
    next_id: u64,
}

impl ConnectivityWatchers {
    pub fn open(&mut self, engine: &Engine, now: Time) -> u64 {
        (self.watchers, self.next_id) = (self.watchers + 1, self.next_id + 1);
        self.latest.get_or_insert_with(|| Connectivity::of(engine, now));
        self.next_id
    }

    pub fn close(&mut self) {
        self.watchers -= 1;
        self.latest.take_if(|_| self.watchers == 0);
    }

    pub fn latest(&self) -> Option<Connectivity> {
        self.latest
    }

    /// Looks at the node again, and returns whether there is news for the watchers.
    pub fn update(&mut self, engine: &Engine, now: Time) -> bool {
        let Some(latest) = &mut self.latest else { return false };
        let present = Connectivity::of(engine, now);
        std::mem::replace(latest, present) != present
    }
}
