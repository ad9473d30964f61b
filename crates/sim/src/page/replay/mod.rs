//! Records how messages spread over a small overlay, as a page that plays it back.

use std::collections::{BTreeMap, VecDeque};

use rumorwire_core::wire::{Frame, Message};
use rumorwire_core::{Channel, Event, PeerChange, Time};
use serde::Serialize;

use super::{escape, frame};
use crate::observe::{Life, Observer, Sent};
use crate::{Cluster, NodeId, node_of};

/// More nodes than this cannot be told apart in a picture.
pub const MAX_NODES: usize = 300;
/// The recording ends after this many payloads, deliveries or links, to keep the page small.
const MAX_RECORDS: usize = 200_000;
/// Traffic is summed over steps of this length, or of a thousandth of the time so far if longer.
const TRAFFIC_STEP_MS: f64 = 5.0;

/// What the page's script plays. Times are milliseconds from the start of the recording.
#[derive(Default, Serialize)]
pub struct Replay {
    nodes: Vec<Node>,
    /// Two nodes, and from when until when one was in the view of the other.
    links: Vec<(NodeId, NodeId, f64, Option<f64>)>,
    /// Each batch's sender, and when it was first seen.
    messages: Vec<(NodeId, f64)>,
    /// A batch, its sender and receiver, when it left and arrived, and whether it was new there.
    payloads: Vec<(usize, NodeId, NodeId, f64, f64, bool)>,
    /// A batch, a node that delivered it, and when.
    deliveries: Vec<(usize, NodeId, f64)>,
    /// With zones: when a step began, the bytes sent up to its end, and those that crossed zones.
    traffic: Vec<(f64, u64, u64)>,
    /// Whether the messages go only to subscribers.
    is_routed: bool,
    is_cut_short: bool,
    #[serde(skip)]
    start: Time,
    #[serde(skip)]
    indices: BTreeMap<(NodeId, u64), usize>,
    #[serde(skip)]
    open_links: BTreeMap<(NodeId, NodeId), usize>,
    #[serde(skip)]
    departures: BTreeMap<(usize, NodeId, NodeId), VecDeque<f64>>,
}

#[derive(Default, Serialize)]
struct Node {
    zone: Option<u16>,
    started: f64,
    stopped: Option<f64>,
    /// When it was frozen or cut off, and when that ended.
    changes: Vec<(f64, bool)>,
    /// When it subscribed, and when it unsubscribed.
    subscriptions: Vec<(f64, bool)>,
}

impl Replay {
    /// A recording that starts with the overlay as it is now.
    pub fn new(cluster: &Cluster) -> Self {
        let mut replay = Self { start: cluster.now(), ..Self::default() };
        replay.nodes.resize_with(cluster.len(), Node::default);
        for node in cluster.alive() {
            cluster.neighbors(node).into_iter().for_each(|peer| replay.open(node, peer, 0.0));
        }
        replay
    }

    /// Adds what an observer is not told: the nodes' zones, and when each subscribed (`true`) or
    /// unsubscribed, if the run has subscribers.
    pub fn finish(&mut self, cluster: &Cluster, subscriptions: Option<&[(Time, NodeId, bool)]>) {
        self.nodes.iter_mut().enumerate().for_each(|(node, it)| it.zone = cluster.zone(node));
        self.is_routed = subscriptions.is_some();
        for &(at, node, subscribes) in subscriptions.unwrap_or_default() {
            let at_ms = self.millis(at);
            // A recording that was cut short lacks the nodes that joined later.
            if let Some(node) = self.nodes.get_mut(node) {
                node.subscriptions.push((at_ms, subscribes));
            }
        }
    }

    /// The page for a recording in JSON, with a line that says what was run.
    pub fn html(data: &str, lead: &str) -> String {
        let body = format!(
            "<p class=\"lead\">{}</p>\n{}<script type=\"application/json\" id=\"data\">{data}</script>\n\
             <script type=\"module\">\n{}</script>\n",
            escape(lead),
            include_str!("player.html"),
            include_str!("player.js"),
        );
        frame("How the messages spread", &body)
    }

    /// The time of a record, unless the recording is full.
    fn stamp(&mut self, at: Time) -> Option<f64> {
        let lengths = [self.payloads.len(), self.deliveries.len(), self.links.len()];
        self.is_cut_short |= lengths.iter().any(|&length| length >= MAX_RECORDS);
        (!self.is_cut_short).then(|| self.millis(at))
    }

    fn millis(&self, at: Time) -> f64 {
        (at - self.start).as_micros() as f64 / 1000.0
    }

    fn count_bytes(&mut self, sent: &Sent, at_ms: f64) {
        let (mut began_ms, all, crossed) = self.traffic.last().copied().unwrap_or_default();
        if at_ms - began_ms < TRAFFIC_STEP_MS.max(at_ms / 1000.0) {
            self.traffic.pop();
        } else {
            began_ms = at_ms;
        }
        let bytes = sent.bytes as u64;
        let crossing = if sent.crosses_zones() { bytes } else { 0 };
        self.traffic.push((began_ms, all + bytes, crossed + crossing));
    }

    fn open(&mut self, node: NodeId, peer: NodeId, at_ms: f64) {
        self.open_links.insert((node, peer), self.links.len());
        self.links.push((node, peer, at_ms, None));
    }

    fn index(&mut self, origin: NodeId, seq: u64, at_ms: f64) -> usize {
        *self.indices.entry((origin, seq)).or_insert_with(|| {
            self.messages.push((origin, at_ms));
            self.messages.len() - 1
        })
    }

    fn index_in(&mut self, frame: &Frame, at_ms: f64) -> Option<usize> {
        let batch = frame.message.as_ref().and_then(Message::batch)?;
        let is_topic = Channel(frame.channel).carries_topics();
        is_topic.then(|| self.index(node_of(batch.origin), batch.seq, at_ms))
    }
}

impl Observer for Replay {
    fn on_life(&mut self, at: Time, node: NodeId, life: Life) {
        let Some(at_ms) = self.stamp(at) else { return };
        match life {
            Life::Started(_) => self.nodes.push(Node { started: at_ms, ..Node::default() }),
            Life::Impaired(is_impaired) => self.nodes[node].changes.push((at_ms, is_impaired)),
            Life::Stopped => self.nodes[node].stopped = Some(at_ms),
            Life::Joined => {}
        }
    }

    fn on_event(&mut self, at: Time, node: NodeId, channel: Channel, event: &Event) {
        let Some(at_ms) = self.stamp(at) else { return };
        match *event {
            Event::Peer(peer, PeerChange::NeighborUp) => self.open(node, node_of(peer), at_ms),
            Event::Peer(peer, PeerChange::NeighborDown) => {
                if let Some(link) = self.open_links.remove(&(node, node_of(peer))) {
                    self.links[link].3 = Some(at_ms);
                }
            }
            Event::Deliver { ref batch, .. } if channel.carries_topics() => {
                let index = self.index(node_of(batch.origin), batch.seq, at_ms);
                self.deliveries.push((index, node, at_ms));
                if let Some((last, _, to, .., is_news)) = self.payloads.last_mut() {
                    *is_news |= (*last, *to) == (index, node);
                }
            }
            _ => {}
        }
    }

    fn on_send(&mut self, sent: &Sent) {
        let Some(at_ms) = self.stamp(sent.at) else { return };
        if sent.zones.0.is_some() {
            self.count_bytes(sent, at_ms);
        }
        if let Some(index) = self.index_in(sent.frame, at_ms) {
            self.departures.entry((index, sent.from, sent.to)).or_default().push_back(at_ms);
        }
    }

    fn on_arrival(&mut self, at: Time, from: NodeId, to: NodeId, frame: &Frame) {
        if let Some(at_ms) = self.stamp(at)
            && let Some(index) = self.index_in(frame, at_ms)
            && let Some(left_ms) = self.departures.get_mut(&(index, from, to))
            && let Some(left_ms) = left_ms.pop_front()
        {
            self.payloads.push((index, from, to, left_ms, at_ms, false));
        }
    }
}
