//! From a cluster's size and a wanted probability to the settings that the analyses call for.

use std::time::Duration;

use serde::Serialize;

use crate::analysis;

/// The bytes that a frame adds to its payload, with a short node name and topic.
const FRAMING_BYTES: f64 = 50.0;
/// The frame that announces or acknowledges one message.
const ANNOUNCEMENT_BYTES: f64 = 30.0;
/// A member's id and counter in a heartbeat.
const HEARTBEAT_BYTES: f64 = 10.0;
/// Recovery heartbeats that a node sends a second: one every ten seconds, to four neighbours.
const RECOVERIES: f64 = 0.4;
const MOST_SCAMP_C: u64 = 32;

/// What an operator wants.
#[derive(Clone, Copy, Debug)]
pub struct Wish {
    /// The size of the cluster, at least 2.
    pub nodes: u64,
    /// The chance that a message reaches every node, above 0 and below 1.
    pub probability: f64,
    /// The share of nodes that may crash at once, below 1.
    pub crash: f64,
    /// The chance that the heartbeat detector reports a live member as failed.
    pub mistake: f64,
    /// The time between a member's heartbeats.
    pub period: Duration,
    /// Messages a second in the whole cluster.
    pub rate: f64,
    /// The size of each.
    pub payload_bytes: u64,
}

/// The settings for a wish. Its JSON is public, and the manual explains each field.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[allow(missing_docs)]
pub struct Plan {
    pub fanout: u64,
    pub reaches_all: f64,
    pub active_view: u64,
    pub passive_view: u64,
    pub cyclon_view: u64,
    pub scamp_c: u64,
    pub scamp_view: f64,
    pub rumor_k: u32,
    pub rumor_residue: f64,
    pub t_fail_s: f64,
    pub t_cleanup_s: f64,
    pub bytes_per_second: Bandwidth,
}

/// The bytes of frames that a node sends in a second, on average.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[allow(missing_docs)]
pub struct Bandwidth {
    pub plumtree: f64,
    pub gossip: f64,
    pub rumor: f64,
    pub heartbeat: f64,
}

impl Wish {
    /// Computes the settings.
    pub fn plan(&self) -> Plan {
        let (n, others) = (self.nodes as f64, self.nodes - 1);
        // How many nodes may be missed or isolated on average. Such cases are rare and independent,
        // so the chance that there is none is exp(-their expected number).
        let allowed = -self.probability.ln();
        let fanout = analysis::fanout(self.nodes, self.probability);

        // HyParView's authors use views of log n + 1 and six times that. A survivor is isolated if
        // all peers in both its views crash, so the passive view grows until that is rare.
        let active = (n.log10().ceil() as u64 + 1).max(3);
        let both_views =
            ((allowed / (n * (1.0 - self.crash))).ln() / self.crash.ln()).ceil() as u64;
        let passive = (6 * active).max(both_views.saturating_sub(active)).min(others);

        // A sampled view must still hold a fanout's worth of live peers after the crash.
        let view = (fanout as f64 / (1.0 - self.crash)).ceil().min(others as f64);
        let scamp_c = (0..MOST_SCAMP_C).find(|&c| scamp_view(n, c) >= view).unwrap_or(MOST_SCAMP_C);
        let rumor_k = (1..100).find(|&k| n * analysis::rumor_residue(k) <= allowed).unwrap_or(100);
        let rumor_residue = analysis::rumor_residue(rumor_k);
        let t_fail = analysis::heartbeat_fail_time(self.nodes, self.mistake, self.period);
        let t_fail_s = t_fail.max(2 * self.period).as_secs_f64();

        let frame = self.payload_bytes as f64 + FRAMING_BYTES;
        let announcements = active.min(others) as f64 * ANNOUNCEMENT_BYTES;
        Plan {
            fanout,
            reaches_all: analysis::gossip_reaches_all(self.nodes, fanout as f64),
            active_view: active,
            passive_view: passive,
            cyclon_view: view as u64,
            scamp_c,
            scamp_view: scamp_view(n, scamp_c),
            rumor_k,
            rumor_residue,
            t_fail_s,
            t_cleanup_s: 2.0 * t_fail_s,
            bytes_per_second: Bandwidth {
                plumtree: self.rate * (frame * others as f64 / n + announcements),
                gossip: self.rate * frame * fanout as f64,
                // Each payload is answered with feedback.
                rumor: self.rate * (frame + ANNOUNCEMENT_BYTES) * -rumor_residue.ln(),
                heartbeat: n * HEARTBEAT_BYTES * (1.0 / self.period.as_secs_f64() + RECOVERIES),
            },
        }
    }
}

/// SCAMP's mean view size. It tends to (c + 1) ln n, but in the simulator it grows at that rate
/// only once the cluster has about four nodes for each of a subscription's c + 1 copies.
fn scamp_view(nodes: f64, c: u64) -> f64 {
    let copies = c as f64 + 1.0;
    (copies * (nodes / (4.0 * copies)).ln().max(1.0)).min(nodes - 1.0)
}
