//! What the network does to packets.

use std::ops::RangeInclusive;
use std::time::Duration;

use rand::RngExt;
use rumorwire_core::{Rng, micros};

use crate::millis;
use crate::queue::{TICK, TICK_US};

/// The payload of one TCP segment on Ethernet.
const SEGMENT_BYTES: usize = 1448;
/// Linux waits this much longer than a round trip before it sends a segment again.
const RETRANSMIT_US: u64 = 200_000;
/// A connection is reset once one segment was lost so many times in a row.
const LOSSES_TO_RESET: u32 = 6;

/// The network between the nodes. It may be changed at any moment of a run.
#[derive(Clone, Debug, PartialEq)]
pub struct Network {
    /// Each pair of nodes has a fixed one-way delay from this range.
    pub latency: RangeInclusive<Duration>,
    /// Replaces `latency` for pairs of nodes in different zones.
    pub zone_latency: Option<RangeInclusive<Duration>>,
    /// Each frame takes up to this much longer. Frames on a link stay in order.
    pub jitter: Duration,
    /// The bytes a second that each node can send in all, and receive from each peer.
    pub bandwidth: Option<u64>,
    /// The share of packets that are lost. TCP turns that into delays, and at worst resets.
    pub loss: f64,
    /// The share of frames that vanish with no notice to either end.
    pub drop: f64,
    /// The round trips that it takes to open a link.
    pub dial_round_trips: u64,
    /// Moves every cycle's timer to the nearest multiple of this, so that all nodes run a cycle
    /// together, and its messages all arrive before the next cycle.
    pub lockstep: Option<Duration>,
}

impl Default for Network {
    /// A data centre.
    fn default() -> Self {
        Self {
            latency: millis(1)..=millis(5),
            zone_latency: None,
            jitter: Duration::ZERO,
            bandwidth: None,
            loss: 0.0,
            drop: 0.0,
            // One for TCP, and one for TLS 1.3.
            dial_round_trips: 2,
            lockstep: None,
        }
    }
}

impl Network {
    /// The papers' model: synchronous cycles of this length, in which every hop takes the same
    /// negligible time.
    pub fn lockstep(cycle: Duration) -> Self {
        Self { latency: TICK..=TICK, dial_round_trips: 0, lockstep: Some(cycle), ..Self::default() }
    }

    /// The one-way delay between two nodes. `pair` is a hash of their numbers.
    pub(crate) fn latency_us(&self, pair: u64, across_zones: bool) -> u64 {
        let range = self.zone_latency.as_ref().filter(|_| across_zones).unwrap_or(&self.latency);
        let (least, most) = (micros(*range.start()), micros(*range.end()));
        let spread = (u128::from(pair) * u128::from(most.saturating_sub(least))) >> 64;
        (least + spread as u64).max(TICK_US)
    }

    /// What jitter and retransmissions add to one frame, and whether the connection survives.
    pub(crate) fn hazards(&self, bytes: usize, round_trip_us: u64, rng: &mut Rng) -> (u64, bool) {
        let jitter_us = match micros(self.jitter) {
            0 => 0,
            most => rng.random_range(0..=most),
        };
        if self.loss == 0.0 {
            return (jitter_us, true);
        }
        let mut losses = || (0..LOSSES_TO_RESET).take_while(|_| rng.random_bool(self.loss)).count();
        // A frame's segments are sent together, so the one that is lost most often sets the delay.
        let worst = (0..bytes.div_ceil(SEGMENT_BYTES)).map(|_| losses() as u32).max().unwrap_or(0);
        let backoff_us = (round_trip_us + RETRANSMIT_US) * ((1 << worst) - 1);
        (jitter_us + backoff_us, worst < LOSSES_TO_RESET)
    }
}
