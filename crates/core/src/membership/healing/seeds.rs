//! Redials the seeds that are missing.
//!
//! A seed that restarts may have no other node to dial. After `FIRST_NODE_WAIT` it concludes that
//! it is the first node of a new cluster, so the other nodes must dial it before then.

use std::time::Duration;

use crate::{Context, Event, PeerId, Time};

/// How long a node that may be the first waits to be dialled. It allows for two redials.
pub const FIRST_NODE_WAIT: Duration = Duration::from_millis(1400);
const REDIAL_PERIOD: Duration = Duration::from_millis(500);
/// After this long, a missing seed is dialled only when all the seeds are.
const REDIAL_TIME: Duration = Duration::from_secs(600);
/// In a larger cluster each node redials less often, so that a seed is not swamped.
const MOST_AT_FULL_RATE: usize = 32;
const MAX_WATCHED: usize = 8;

/// For each of the first seeds in a node's settings, whether some process answers there.
pub(super) struct SeedWatch {
    seeds: Box<[Seed]>,
    next_redial: Time,
}

#[derive(Clone, Copy, PartialEq)]
enum Seed {
    Present(PeerId),
    MissingSince(Time),
}

impl SeedWatch {
    pub fn new(seeds: usize) -> Self {
        let seeds = vec![Seed::MissingSince(Time::LONG_AGO); seeds.min(MAX_WATCHED)].into();
        Self { seeds, next_redial: Time::NEVER }
    }

    /// Every seed is missing until it has answered.
    pub fn start(&mut self, cx: &mut Context) {
        self.mark_missing(|_| true, cx);
    }

    pub fn on_answer(&mut self, seed: usize, process: PeerId) {
        if let Some(seed) = self.seeds.get_mut(seed) {
            *seed = Seed::Present(process);
        }
    }

    /// Marks a seed as missing if its process has left or failed, or the link to it broke.
    pub fn on_loss(&mut self, process: PeerId, cx: &mut Context) {
        self.mark_missing(|seed| seed == Seed::Present(process), cx);
    }

    pub fn next_redial(&self) -> Time {
        self.next_redial
    }

    /// Asks for the dials that are due.
    pub fn redial(&mut self, cx: &mut Context) {
        if cx.now < self.next_redial {
            return;
        }
        let mut is_any_missing = false;
        for (index, seed) in self.seeds.iter().enumerate() {
            if matches!(*seed, Seed::MissingSince(since) if cx.now - since < REDIAL_TIME) {
                cx.emit(Event::RedialSeed(index));
                is_any_missing = true;
            }
        }
        self.next_redial = if is_any_missing { cx.now + period(cx) } else { Time::NEVER };
    }

    fn mark_missing(&mut self, is_lost: impl Fn(Seed) -> bool, cx: &mut Context) {
        for seed in self.seeds.iter_mut().filter(|seed| is_lost(**seed)) {
            *seed = Seed::MissingSince(cx.now);
            self.next_redial = self.next_redial.min(cx.now + period(cx));
        }
    }
}

fn period(cx: &mut Context) -> Duration {
    let members = cx.members.map_or(0, |members| members.live_count());
    cx.jitter(REDIAL_PERIOD * members.div_ceil(MOST_AT_FULL_RATE).max(1) as u32)
}
