//! What must hold at every moment, and what must come to hold once faults end.

use std::collections::BTreeSet;

use rumorwire_core::engine::catalogue::Promises;
use rumorwire_core::wire::roster::Status;
use rumorwire_core::{Channel, Event, PeerChange, PeerId};

use super::Trial;
use super::routes::has_delivered;
use super::steps::Fault;
use crate::observe::History;
use crate::{Audit, NodeId, Overlay, Tellings, Violation, node_of};

/// What a node may hold beyond its retention.
const SLACK_BYTES: u64 = 32 << 20;

impl Trial<'_> {
    /// The views and the logs that are past their bounds now.
    pub(super) fn overgrown(&self) -> Vec<String> {
        let active = self.setup.choices.default.set["active"].parse().unwrap_or(0);
        let is_overgrown = |&node: &NodeId| {
            let engine = self.cluster.engine(node);
            let retained: u64 = engine.broadcasts().map(|it| it.retained_bytes()).sum();
            retained > self.setup.stack.settings.retention_bytes + SLACK_BYTES
                || engine.neighbors().len() > active && self.setup.zones == 0
        };
        let nodes = self.cluster.alive().filter(is_overgrown);
        nodes.map(|node| format!("n{node} has a view or a log beyond its bound")).collect()
    }

    /// What went wrong at any moment of the run.
    pub(super) fn unsafe_history(&self) -> Vec<String> {
        let deliveries = self.cluster.violations(Promises::DEFAULT, |_, _| false);
        let mut found: Vec<String> = deliveries.iter().map(Violation::to_string).collect();
        found.extend_from_slice(self.cluster.observer::<Tellings>().violations());
        found.extend(self.wrong_receipts());
        found.extend_from_slice(self.fleet.violations());
        if self.setup.is_routed() {
            found.extend(self.wrong_routes());
        }
        for history in self.cluster.histories() {
            for entry in &history.entries {
                let wrong = self.judge(history, entry.channel, &entry.event);
                found.extend(wrong.map(|wrong| format!("n{} {wrong}", history.node)));
            }
        }
        found
    }

    /// What has not recovered yet, of the rosters, the overlay, the deliveries and the tables.
    pub(super) fn lacking(&self) -> Vec<String> {
        let cluster = &self.cluster;
        let mut found: Vec<String> =
            cluster.alive().filter_map(|it| self.wrong_roster(it)).collect();
        let overlay = Overlay::of(cluster);
        if !overlay.is_sound() {
            let views =
                cluster.alive().map(|node| format!("n{node}: {:?}", cluster.neighbors(node)));
            found.push(format!("the overlay is not sound: {}", Vec::from_iter(views).join(", ")));
        }
        if !cluster.is_load_done() {
            found.push("a publisher still waits".into());
        }
        let waiting = cluster.alive().filter(|&node| cluster.engine(node).awaits_writes());
        found.extend(waiting.map(|node| format!("n{node} still holds a message back")));
        let channel = self.setup.namespace.channel();
        let broken = cluster.violations(Promises::DEFAULT, |node, _| cluster.runs(node, channel));
        let owed = broken.iter().filter(|it| it.property == crate::Property::Agreement);
        found.extend(owed.map(Violation::to_string));
        found.extend(self.unpaid());
        found.extend(self.owed_to_stays());
        if self.setup.deploy.is_some() && !self.setup.is_routed() {
            found.extend(self.lost_at_exits());
        }
        found.extend(self.stores.iter().flat_map(|stores| stores.disagreements(cluster)));
        found.extend(self.tables.iter().flat_map(|tables| tables.disagreements(cluster)));
        found
    }

    /// The nodes that lack the last message of a node that left, though they had joined before it.
    fn lost_at_exits(&self) -> Vec<String> {
        let (audit, mut found) = (self.cluster.observer::<Audit>(), Vec::new());
        for leaver in self.cluster.histories().iter().filter(|it| it.leftovers().is_some()) {
            let own = leaver.deliveries().filter(|it| it.batch.origin == leaver.process);
            let Some(last) = own.last() else { continue };
            for node in self.cluster.alive() {
                let is_owed = self.cluster.history(node).joined.is_some_and(|at| at < last.at);
                if is_owed && !audit.has(node, leaver.process, last.batch.seq) {
                    found.push(format!("n{node} lacks the last message of n{}", leaver.node));
                }
            }
        }
        found
    }

    fn judge(&self, history: &History, channel: Channel, event: &Event) -> Option<String> {
        let setup = &self.setup;
        match *event {
            Event::NameTaken(_) => Some("stopped for a name that no other process had".into()),
            Event::Confirmed { seq, count, holders: ref named } if channel.carries_topics() => {
                let all = self.cluster.histories();
                let holders = all.iter().filter(|it| has_delivered(it, history.process, seq));
                // A process may die before the writes come that the message waits for.
                let tellings = self.cluster.observer::<Tellings>();
                let dead = all.iter().filter(|it| !self.cluster.is_process_alive(it.process));
                let waited =
                    dead.filter(|it| tellings.may_have_held(it.node, history.process, seq));
                let holders: BTreeSet<PeerId> =
                    holders.chain(waited).map(|it| it.process).collect();
                let is_wrong =
                    count > holders.len() as u64 || named.iter().any(|it| !holders.contains(it));
                is_wrong.then(|| {
                    format!("counted {count} holders and named {named:x?}, of {holders:x?}")
                })
            }
            // Gaps are allowed if a node started late, as it has no old messages to pass on.
            Event::Gap(_) if channel.carries_topics() => {
                let is_all_retained = setup.stack.settings.retention_bytes > 1 << 20
                    && setup.stack.settings.retention_time > self.cluster.now() - history.started
                    && self.cluster.histories().len() == setup.nodes
                    && !(setup.is_routed() && self.may_lose_routed());
                is_all_retained.then(|| "had a gap, though every node retained everything".into())
            }
            Event::Peer(peer, PeerChange::Failed) => {
                let is_network_whole =
                    !setup.faults.iter().any(|it| matches!(it, Fault::Partition | Fault::Block));
                // Heartbeats sent to silent nodes are lost, so that detector errs if many are.
                let is_sure =
                    setup.choices.detector == "neighbors" || self.touched.len() * 4 <= setup.nodes;
                let is_healthy = is_network_whole && !self.touched.contains(&node_of(peer));
                let is_stranded =
                    self.may_be_stranded(history.node) || self.may_be_stranded(node_of(peer));
                let is_wrong = is_sure && is_healthy && !is_stranded;
                is_wrong.then(|| format!("reported the healthy n{} as failed", node_of(peer)))
            }
            _ => None,
        }
    }

    /// How a node's roster differs from the truth, if it keeps one.
    fn wrong_roster(&self, node: NodeId) -> Option<String> {
        let (cluster, members) = (&self.cluster, self.cluster.engine(node).members()?);
        if let Some(ghost) = members.live().find(|record| !cluster.is_process_alive(record.id)) {
            return Some(format!("n{node} lists a dead process of n{} as live", node_of(ghost.id)));
        }
        let is_wrong = |&other: &NodeId| {
            let (truth, listed) = (cluster.engine(other), members.named(&format!("n{other}")));
            listed.is_none_or(|it| {
                (it.id, it.status(), &*it.profile) != (truth.id(), Status::Alive, truth.profile())
            })
        };
        let wrong = cluster.alive().find(is_wrong)?;
        Some(format!("n{node} does not list n{wrong} as alive with its present tags"))
    }
}
