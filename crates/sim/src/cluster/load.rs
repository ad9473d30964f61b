//! Publishers.

use std::time::Duration;

use rumorwire_core::broadcast::Hold;
use rumorwire_core::{MessageId, Namespace, micros};

use super::Cluster;
use crate::queue::TICK_US;
use crate::world::Due;
use crate::{NodeId, node_of};

/// A publisher with no interval writes this much in a tick, unless it has to wait.
const BURST_BYTES: usize = 64 << 10;

/// The topic of a load that names none.
const TOPIC: &str = "load";

/// A run of messages from one publisher. Each payload starts with its number, as far as it fits.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    /// Their topic.
    pub topic: &'static str,
    /// That topic's namespace.
    pub namespace: Namespace,
    /// The number of messages.
    pub count: u64,
    /// The size of each.
    pub payload_bytes: usize,
    /// The pause after each. With none, they go as fast as flow control lets them.
    pub interval: Duration,
}

/// How far a publisher has come with its load.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// The number of messages that its node has accepted.
    pub published: u64,
    /// The node that it waits for, if it is held back.
    pub waiting_for: Option<NodeId>,
}

pub(super) struct Publisher {
    load: Load,
    progress: Progress,
    /// When its next turn is. A turn that comes sooner was set for an earlier load, and is ignored.
    turn_us: u64,
}

impl Load {
    /// One message every `interval`.
    pub fn paced(count: u64, payload_bytes: usize, interval: Duration) -> Self {
        Self { topic: TOPIC, namespace: Namespace::Ordinary, count, payload_bytes, interval }
    }

    /// As fast as flow control lets them go.
    pub fn flat_out(count: u64, payload_bytes: usize) -> Self {
        Self::paced(count, payload_bytes, Duration::ZERO)
    }

    /// The same load on another topic.
    pub fn on(self, topic: &'static str) -> Self {
        Self { topic, ..self }
    }
}

impl Cluster {
    /// Publishes one message and sends it at once, unless the node must wait.
    pub fn publish(
        &mut self,
        node: NodeId,
        topic: &[u8],
        payload: &[u8],
    ) -> Result<MessageId, Hold> {
        self.with(node, |engine, host| {
            let id = engine.publish(topic, payload, false, host)?;
            engine.flush(host);
            Ok(id)
        })
    }

    /// Has a node publish this load from now on, in place of any other on its topic.
    pub fn start_load(&mut self, node: NodeId, load: Load) {
        let publisher = Publisher { load, progress: Progress::default(), turn_us: 0 };
        self.publishers.entry(node).or_default().insert(load.topic, publisher);
        self.set_turn(node, load.topic, 0);
    }

    /// Ends a node's loads where they are.
    pub fn stop_load(&mut self, node: NodeId) {
        for publisher in self.publishers.get_mut(&node).into_iter().flat_map(|it| it.values_mut()) {
            publisher.load.count = publisher.progress.published;
            publisher.progress.waiting_for = None;
        }
    }

    /// How far a live node has come with its load.
    pub fn progress(&self, node: NodeId) -> Progress {
        self.progress_on(node, TOPIC)
    }

    /// How far a live node has come with its load on this topic.
    pub fn progress_on(&self, node: NodeId, topic: &str) -> Progress {
        let publisher = self.publishers.get(&node).and_then(|topics| topics.get(topic));
        publisher.map(|publisher| publisher.progress).unwrap_or_default()
    }

    /// Whether every live node has published all of its load.
    pub fn is_load_done(&self) -> bool {
        let mut all = self.publishers.values().flat_map(|topics| topics.values());
        all.all(|it| it.progress.published == it.load.count)
    }

    /// Whether any payload is on its way over a link.
    pub fn is_carrying_payloads(&self) -> bool {
        self.world.bulk_due_us > self.world.now_us()
    }

    pub(super) fn wake_publishers(&mut self, node: NodeId) {
        for topic in self.topics_of(node, |it| it.progress.waiting_for.is_some()) {
            self.set_turn(node, topic, 0);
        }
    }

    pub(super) fn run_publishers(&mut self, node: NodeId) {
        let now_us = self.world.now_us();
        for topic in self.topics_of(node, |it| it.turn_us <= now_us) {
            self.run_publisher(node, topic);
        }
    }

    fn topics_of(&self, node: NodeId, picks: impl Fn(&Publisher) -> bool) -> Vec<&'static str> {
        let publishers = self.publishers.get(&node).into_iter().flat_map(|topics| topics.values());
        publishers.filter(|it| picks(it)).map(|it| it.load.topic).collect()
    }

    fn publisher(&mut self, node: NodeId, topic: &str) -> Option<&mut Publisher> {
        self.publishers.get_mut(&node)?.get_mut(topic)
    }

    fn run_publisher(&mut self, node: NodeId, topic: &'static str) {
        let Some(Publisher { load, progress, .. }) = self.publisher(node, topic) else { return };
        let (load, first) = (*load, progress.published);
        let burst =
            if load.interval.is_zero() { BURST_BYTES / (load.payload_bytes + 8) } else { 1 };
        let (numbers, now) = (first..load.count.min(first + burst.max(1) as u64), self.now());
        self.world.observers.iter_mut().for_each(|it| it.on_offer(now, node, numbers.clone()));
        let mut payload = vec![0; load.payload_bytes];
        let progress = self.with(node, |engine, host| {
            let mut progress = Progress { published: first, waiting_for: None };
            for number in numbers {
                payload.iter_mut().zip(number.to_le_bytes()).for_each(|(to, byte)| *to = byte);
                let (namespace, topic) = (load.namespace, topic.as_bytes());
                if let Err(hold) = engine.publish_in(namespace, topic, &payload, false, host) {
                    progress.waiting_for = Some(node_of(hold.peer));
                    break;
                }
                progress.published += 1;
            }
            engine.flush(host);
            progress
        });
        let Some(publisher) = self.publisher(node, topic) else { return };
        (publisher.progress, publisher.turn_us) = (progress, u64::MAX);
        // The flush may have ended the backpressure, so a publisher that made progress tries again.
        if progress.published > first && progress.published < load.count {
            self.set_turn(node, topic, micros(load.interval).max(TICK_US));
        }
    }

    fn set_turn(&mut self, node: NodeId, topic: &str, after_us: u64) {
        let turn_us = self.world.now_us().saturating_add(after_us);
        if let Some(publisher) = self.publisher(node, topic) {
            publisher.turn_us = turn_us;
            self.world.schedule(after_us, self.world.machines[node].process, Due::Publish);
        }
    }
}
