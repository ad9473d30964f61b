//! What a run has measured.

use rumorwire_core::engine::catalogue::Promises;
use rumorwire_core::{Time, micros};
use serde::Serialize;

use super::meter::{Flight, Meter};
use crate::overlay::ratio;
use crate::promises::Audit;
use crate::scenario::Scenario;
use crate::{Cluster, NodeId, Overlay, Violation};

/// The result of a run. Its JSON is public, and the manual explains each field.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[allow(missing_docs)]
pub struct Report {
    pub seed: u64,
    pub nodes: usize,
    pub live_nodes: usize,
    pub messages: u64,
    pub reliability: f64,
    pub complete: f64,
    pub rmr: f64,
    pub ldh: f64,
    pub payload_messages: u64,
    pub control_messages: u64,
    pub bytes: u64,
    pub sent_per_node: Share,
    pub latency_ms: Latency,
    pub t_last: Option<f64>,
    pub gaps: u64,
    pub overlay: Overlay,
    pub violations: Vec<String>,
    pub settled: bool,
}

/// How many payloads the live nodes sent.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[allow(missing_docs)]
pub struct Share {
    pub mean: f64,
    pub max: u64,
}

/// The time from publishing to each delivery on another node.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[allow(missing_docs)]
pub struct Latency {
    pub p50: f64,
    pub p99: f64,
    pub max: f64,
}

impl Meter {
    pub fn report(
        &self,
        cluster: &Cluster,
        scenario: &Scenario,
        overlay: Overlay,
        settled: bool,
    ) -> Report {
        let live: Vec<NodeId> = cluster.alive().filter(|&it| self.readers[it].is_witness).collect();
        let lacking = || live.iter().filter(|&&it| self.readers[it].delivered < scenario.messages);
        let lacking: Vec<NodeId> = lacking().copied().collect();
        let is_complete = |&message: &usize| {
            let (sender, seq) = self.id_of(message);
            cluster.observer::<Audit>().have_all(&lacking, cluster.process(sender), seq)
        };
        let sent = || live.iter().map(|&node| self.readers[node].payloads_sent);
        // To a tenth of a millisecond, which is the simulator's resolution.
        let latency_at = |share| (self.latency_us.value_at_quantile(share) / 100) as f64 / 10.0;
        let cycle = |time: Time| micros(time - Time::ZERO) / micros(scenario.period());
        let cycles = |flight: &Flight| {
            Some(cycle(flight.last_delivery).saturating_sub(cycle(flight.published?)).max(1) as f64)
        };
        Report {
            seed: scenario.seed,
            nodes: scenario.nodes,
            live_nodes: live.len(),
            messages: scenario.messages,
            reliability: self.share_delivered(),
            complete: ratio(
                (0..self.flights.len()).filter(is_complete).count() as u64,
                scenario.messages,
            ),
            rmr: self
                .mean(|it| (it.receivers > 1).then(|| ratio(it.payloads, it.receivers - 1) - 1.0)),
            ldh: self.mean(|flight| Some(flight.most_hops.into())),
            payload_messages: self.sent.payloads,
            control_messages: self.sent.frames,
            bytes: self.sent.bytes,
            sent_per_node: Share {
                mean: ratio(sent().sum(), live.len() as u64),
                max: sent().max().unwrap_or(0),
            },
            latency_ms: Latency {
                p50: latency_at(0.5),
                p99: latency_at(0.99),
                max: latency_at(1.0),
            },
            t_last: scenario.lockstep.then(|| self.mean(cycles)),
            gaps: self.gaps,
            violations: self.violations(cluster, &overlay),
            overlay,
            settled,
        }
    }

    fn mean(&self, of: impl Fn(&Flight) -> Option<f64>) -> f64 {
        let values: Vec<f64> = self.flights.iter().filter_map(of).collect();
        values.iter().fold(0.0, |sum, value| sum + value) / values.len().max(1) as f64
    }

    /// One line for each broken property. No protocol owes a message to a node that is still frozen
    /// or cut off from its sender.
    fn violations(&self, cluster: &Cluster, overlay: &Overlay) -> Vec<String> {
        let is_due = |node: NodeId, sender: NodeId| {
            let is_reachable = overlay.components[node] == overlay.components[sender];
            is_reachable && !cluster.is_frozen(node) && !cluster.is_frozen(sender)
        };
        let mut found = cluster.violations(self.promises(cluster), is_due);
        found.sort_by_key(|violation| violation.property);
        let line = |same: &[Violation]| match same.len() - 1 {
            0 => same[0].to_string(),
            more => format!("{}, and {more} more like it", same[0]),
        };
        found.chunk_by(|a, b| a.property == b.property).map(line).collect()
    }

    /// What the measured protocol promises.
    pub fn promises(&self, cluster: &Cluster) -> Promises {
        cluster.engine(self.senders[0]).stack().promises()
    }
}
