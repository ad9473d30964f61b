//! Slow subscribers on several topics, beside a feed that must not notice them.

use std::time::Duration;

use rand::RngExt;
use rumorwire_core::Rng;

use super::Trial;
use super::setup::{Setup, pick};
use crate::{Load, NodeId, millis, secs};

const RETENTION_BYTES: u64 = 4 << 20;
const TOPICS: [&str; 3] = ["a", "b", "c"];
/// The feed's messages, which fill the retention in 4 s.
const FEED_BYTES: usize = 20_000;
const FEED_PAUSE: Duration = millis(20);
const FEED_COUNT: u64 = 300;
/// A rate at which a subscriber reads all that there is.
const AT_ONCE: u64 = 1_000_000;

impl Setup {
    /// A cluster with a small retention, on a fast network.
    pub fn draw_slow_readers(rng: &mut Rng) -> Self {
        let mut setup = Self::draw_sound(rng);
        setup.stack = setup.stack.with(|it| it.retention_bytes = RETENTION_BYTES);
        setup
    }
}

impl Trial<'_> {
    pub(super) fn run_slow_readers(mut self) {
        self.assemble();
        let nodes = self.setup.nodes;
        let mut owed: Vec<(NodeId, &str, u64)> = Vec::new();
        for topic in TOPICS.into_iter().take(self.dice.random_range(1..=TOPICS.len())) {
            let bytes: u64 = pick(&mut self.dice, &[2000, 10_000, 50_000]);
            let (publisher, count) = (self.dice.random_range(..nodes), RETENTION_BYTES / bytes);
            for _ in 0..self.dice.random_range(1..=2) {
                let (node, rate) =
                    (self.dice.random_range(..nodes), pick(&mut self.dice, &[100, 300]));
                self.tell(format_args!("n{node} reads `{topic}` at {rate} kB/s"));
                self.cluster.subscribe(node, topic, rate * 1000 / bytes);
                owed.push((node, topic, count));
            }
            self.tell(format_args!("n{publisher} publishes {count} × {bytes} B on `{topic}`"));
            self.cluster.start_load(publisher, Load::flat_out(count, bytes as usize).on(topic));
        }
        if self.dice.random_ratio(1, 3) {
            let node = self.dice.random_range(..nodes);
            self.tell(format_args!("n{node} subscribes to all topics, and reads nothing"));
            self.cluster.subscribe(node, "*", 0);
        }
        // By then, a subscriber that reads nothing is stuck.
        self.pass(secs(3));

        let (feeder, reader) = (self.dice.random_range(..nodes), self.dice.random_range(..nodes));
        self.tell(format_args!("n{feeder} starts a feed, which n{reader} reads"));
        self.cluster.subscribe(reader, "feed", AT_ONCE);
        self.cluster.start_load(feeder, Load::paced(FEED_COUNT, FEED_BYTES, FEED_PAUSE).on("feed"));
        owed.push((reader, "feed", FEED_COUNT));
        self.pass(FEED_PAUSE * FEED_COUNT as u32);
        let read = self.cluster.reading(reader, "feed").read;
        self.require(
            read >= FEED_COUNT * 9 / 10,
            format_args!("only {read} of the feed's {FEED_COUNT} came in time"),
        );

        if let Some(&neighbor) = self.cluster.neighbors(owed[0].0).first() {
            self.tell(format_args!("n{} loses its link to n{neighbor}", owed[0].0));
            self.cluster.reset_link(owed[0].0, neighbor);
            self.pass(secs(1));
        }
        self.tell("the slow subscribers speed up");
        owed.iter().for_each(|&(node, topic, _)| self.cluster.subscribe(node, topic, AT_ONCE));
        self.recover();
        self.pass(millis(100));
        for (node, topic, count) in owed {
            let read = self.cluster.reading(node, topic).read;
            self.require(
                read == count,
                format_args!("n{node} read {read} of {count} on `{topic}`"),
            );
        }
        self.outcome.violations.extend(self.unsafe_history());
    }
}
