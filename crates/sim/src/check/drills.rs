//! Single faults on a cluster that has recovered. Most damage is mended by several mechanisms, so
//! if one of them is broken, that shows only in what the repair costs or how long it takes.

use std::time::Duration;

use rand::seq::{IndexedRandom, IteratorRandom};
use rumorwire_core::wire::roster::{Records, Status};
use rumorwire_core::wire::{Frame, Message};
use rumorwire_core::{Channel, Time};

use super::Trial;
use crate::{NodeId, secs};

/// Long enough for frames in flight to arrive, and for news to cross the overlay and return.
const PAUSE: Duration = secs(2);

impl Trial<'_> {
    pub(super) fn drill(&mut self) {
        self.cluster.network().jitter = Duration::ZERO;
        self.pass(PAUSE);
        let Some(node) = self.cluster.alive().choose(&mut self.dice) else { return };
        let Some(&neighbor) = self.cluster.neighbors(node).choose(&mut self.dice) else { return };
        if self.setup.choices.roster && self.setup.choices.detector == "neighbors" {
            self.slander(node, neighbor);
        }
        // Skipped if messages expire, since the node that drops them first is sent them again.
        if self.setup.stack.settings.retention_time > self.cluster.now() + PAUSE - Time::ZERO {
            self.reconnect(node, neighbor);
        }
    }

    /// Tells `accuser` that `node` has failed, and checks that `node` soon refutes this everywhere.
    fn slander(&mut self, node: NodeId, accuser: NodeId) {
        self.tell(format_args!("n{accuser} hears that n{node} has failed"));
        self.touched.insert(node);
        let process = self.cluster.process(node);
        let listed = self.cluster.engine(accuser).members().and_then(|it| it.get(process));
        let records = Vec::from_iter(listed.map(|record| record.with_status(Status::Failed)));
        let message = Some(Message::Records(Records { records, fresh: true }));
        let frame = Frame { channel: Channel::ROSTER.0, message };
        self.cluster.with(accuser, |engine, host| engine.on_frame(engine.id(), frame, host));
        self.pass(PAUSE);
        // Being suspected is allowed, as that still happens while TCP backs off on a healed path.
        let believes_it = |&other: &NodeId| {
            let listed = self.cluster.engine(other).members().and_then(|it| it.get(process));
            listed.is_none_or(|record| !record.is_live())
        };
        let late = self.cluster.alive().find(believes_it);
        let late = late.map(|other| format!("n{other} still believes it after {PAUSE:?}"));
        self.outcome.violations.extend(late);
    }

    /// Resets a link between nodes that have every message, and checks that none is sent again.
    fn reconnect(&mut self, node: NodeId, neighbor: NodeId) {
        self.tell(format_args!("n{node} loses its link to n{neighbor}"));
        let duplicates = |trial: &Self| -> u64 {
            trial.cluster.histories().iter().map(|history| history.duplicates).sum()
        };
        let before = duplicates(self);
        self.cluster.reset_link(node, neighbor);
        self.pass(PAUSE);
        if let needless @ 1.. = duplicates(self) - before {
            let violation =
                format!("a new link brought {needless} batches that were there already");
            self.outcome.violations.push(violation);
        }
    }
}
