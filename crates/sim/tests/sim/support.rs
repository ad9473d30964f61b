//! What the tests share.

use rumorwire_core::engine::catalogue::{Choices, Stack};
use rumorwire_core::protocol::handover::Leftovers;
use rumorwire_core::wire::Message;
use rumorwire_core::{Features, Time};
use rumorwire_sim::observe::Trace;
use rumorwire_sim::{Cluster, NodeId, NodeSpec, Overlay, default_stack, node_of, secs, stack};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;

/// The default protocols with the roster off, and these parameters.
pub fn overlay_only(set: &[(&str, &str)]) -> Stack {
    let mut choices = Choices { roster: false, ..Choices::default() };
    choices.default.set.extend(set.iter().map(|&(key, value)| (key.into(), value.into())));
    stack(&choices)
}

/// The default protocols with the roster off, and this retention.
pub fn retaining(retention_bytes: u64) -> Stack {
    overlay_only(&[]).with(|it| it.retention_bytes = retention_bytes)
}

/// A node that joins through `seed`, and claims only what the first release can do.
pub fn released(seed: NodeId) -> NodeSpec {
    let stack = default_stack().with(|it| it.features = Features::NONE);
    NodeSpec { stack: Some(stack.into()), ..NodeSpec::joining(seed) }
}

/// Stops these nodes at once, and returns what each failed to hand over.
#[track_caller]
pub fn stop(cluster: &mut Cluster, nodes: impl IntoIterator<Item = NodeId>) -> Vec<Leftovers> {
    let nodes = Vec::from_iter(nodes);
    nodes.iter().for_each(|&node| cluster.leave(node));
    cluster.wait_for("the exits", secs(6), |it| nodes.iter().all(|&node| !it.is_alive(node)));
    nodes.iter().map(|&node| cluster.history(node).leftovers().unwrap()).collect()
}

/// Stops these nodes at once. Each must hand over all that it has.
#[track_caller]
pub fn stop_cleanly(cluster: &mut Cluster, nodes: impl IntoIterator<Item = NodeId>) {
    let leftovers = stop(cluster, nodes);
    assert!(leftovers.iter().all(|it| it.total() == 0), "seed {}: {leftovers:?}", cluster.seed());
}

/// So many nodes in one sound overlay.
pub fn grown(seed: u64, stack: Stack, nodes: usize) -> Cluster {
    println!("seed {seed}");
    let mut cluster = Cluster::new(seed, stack);
    cluster.grow(nodes);
    wait_for_sound_overlay(&mut cluster);
    cluster
}

#[track_caller]
pub fn wait_for_sound_overlay(cluster: &mut Cluster) {
    cluster.wait_for("a sound overlay", secs(90), |it| Overlay::of(it).is_sound());
}

/// The memory that a node's log takes.
pub fn retained(cluster: &Cluster, node: NodeId) -> u64 {
    cluster.engine(node).broadcasts().map(|broadcast| broadcast.retained_bytes()).sum()
}

/// The neighbour that a node gets a sender's messages from.
pub fn parent(cluster: &Cluster, node: NodeId, sender: NodeId) -> Option<NodeId> {
    let parents = cluster.engine(node).broadcasts().last()?.parents();
    parents.into_iter().find(|&(origin, _)| node_of(origin) == sender).map(|it| node_of(it.1))
}

/// The relay that is furthest from the sender.
pub fn deepest_relay(cluster: &Cluster, sender: NodeId) -> NodeId {
    let hops = |node| cluster.history(node).deliveries().last().map(|delivery| delivery.hops);
    let leaf = cluster.alive().max_by_key(|&node| hops(node)).unwrap();
    parent(cluster, leaf, sender).filter(|&relay| relay != sender).expect("a tree with a relay")
}

/// Asserts that each of these nodes delivered so many messages, and had no gap.
#[track_caller]
pub fn assert_all_have(cluster: &Cluster, nodes: impl IntoIterator<Item = NodeId>, count: u64) {
    for node in nodes {
        let (history, seed) = (cluster.history(node), cluster.seed());
        assert_eq!((history.delivered, history.gaps()), (count, vec![]), "seed {seed}, n{node}");
    }
}

/// Asserts that a node had gaps, and that they and its deliveries add up to `count`.
#[track_caller]
pub fn assert_gaps_add_up(cluster: &Cluster, node: NodeId, count: u64) {
    let (history, seed) = (cluster.history(node), cluster.seed());
    let missed: Option<u64> = history.gaps().iter().map(|gap| gap.missed).sum();
    assert!(history.delivered < count, "seed {seed}: n{node} lost nothing");
    assert_eq!(missed, Some(count - history.delivered), "seed {seed}, n{node}");
}

/// The messages that a [`Trace`] has seen, with their times, senders and receivers.
pub fn traced(cluster: &Cluster) -> impl Iterator<Item = (Time, NodeId, NodeId, &Message)> {
    let frames = cluster.observer::<Trace>().frames.iter();
    frames.filter_map(|(at, from, to, frame)| Some((*at, *from, *to, frame.message.as_ref()?)))
}
