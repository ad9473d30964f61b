//! Every protocol of the catalogue: its promises, its costs, its bounds, and the places where its
//! usual pseudocode goes wrong.

mod bounds;
mod cyclon;
mod epidemics;
mod example;
mod fail_stop;
mod groups;
mod memory;
mod overlays;
mod refusals;
mod rumors;
mod scamp;
mod script;
mod search;
mod storms;
mod trees;

use std::collections::BTreeSet;
use std::time::Duration;

use rumorwire_core::engine::catalogue::{Choices, Promises};
use rumorwire_core::{Channel, Settings};
use rumorwire_sim::{
    Cluster, Load, Network, NodeId, NodeSpec, Property, first_processes, millis, secs, stack,
    stack_among,
};

const GROUP_PROTOCOLS: [&str; 11] = [
    "best-effort",
    "eager-reliable",
    "lazy-reliable stability=none",
    "lazy-reliable stability=acks",
    "lazy-reliable stability=targeted",
    "lazy-reliable stability=piggyback",
    "lazy-reliable stability=piggyback-all",
    "chain",
    "all-ack",
    "majority-ack",
    "majority-ack f=1",
];

/// Reads a membership, a protocol and their parameters, such as `cyclon gossip fanout=3`.
fn choices(words: &str) -> Choices {
    let mut words = words.split(' ').map(String::from);
    let mut choices = Choices { membership: words.next().unwrap(), ..Choices::default() };
    choices.default.protocol = words.next().unwrap();
    for word in words {
        let (key, value) = word.split_once('=').unwrap();
        choices.default.set.insert(key.into(), value.into());
    }
    choices
}

/// A cluster with no nodes yet, and as in the papers with no roster and no beats.
fn empty(seed: u64, nodes: usize, words: &str) -> Cluster {
    let choices = Choices { roster: false, ..choices(words) };
    let stack = stack_among(&first_processes(seed, nodes), &choices).unwrap();
    Cluster::new(seed, stack.with(|it| it.keepalive = false))
}

/// Nodes that know their peers from the start, and run in synchronous cycles of a second.
fn lockstep(seed: u64, nodes: usize, words: &str) -> Cluster {
    let mut cluster = empty(seed, nodes, words);
    *cluster.network() = Network::lockstep(secs(1));
    for _ in 0..nodes {
        cluster.add(NodeSpec::default());
    }
    cluster.run_for(millis(1500));
    cluster.reset_traffic();
    cluster
}

/// Nodes as agents run them, all in one group, once each has seen all the others.
fn agents(seed: u64, nodes: usize, words: &str) -> Cluster {
    agents_with(seed, nodes, words, |_| {})
}

fn agents_with(seed: u64, nodes: usize, words: &str, tune: impl Fn(&mut Settings)) -> Cluster {
    let mut choices = choices(words);
    choices.default.group = (0..nodes).map(|node| format!("n{node}")).collect();
    let mut cluster = Cluster::new(seed, stack(&choices).with(tune));
    cluster.grow(nodes);
    await_roster(&mut cluster);
    cluster.reset_traffic();
    cluster
}

fn group(seed: u64, nodes: usize, protocol: &str) -> Cluster {
    agents(seed, nodes, &format!("hyparview {protocol}"))
}

/// Waits until every live node lists exactly the live ones as alive.
#[track_caller]
fn await_roster(cluster: &mut Cluster) {
    cluster.wait_for("the rosters to agree", secs(120), |it| {
        let live: BTreeSet<_> = it.alive().map(|node| it.process(node)).collect();
        let listed = |node| it.engine(node).members().unwrap().live().map(|member| member.id);
        it.alive().all(|node| listed(node).eq(live.iter().copied()))
    });
}

fn publish(cluster: &mut Cluster, node: NodeId) {
    cluster.publish(node, b"topic", b"payload").unwrap();
}

/// Waits until every live node has delivered so many messages.
#[track_caller]
fn await_all(cluster: &mut Cluster, messages: u64) -> Duration {
    let has_all = |it: &Cluster| it.alive().all(|node| it.history(node).delivered == messages);
    cluster.wait_for("every node to deliver", secs(300), has_all)
}

/// How many live nodes have delivered anything.
fn reached(cluster: &Cluster) -> usize {
    cluster.alive().filter(|&node| cluster.history(node).delivered > 0).count()
}

/// How many times a message was sent over a link.
fn payloads(cluster: &Cluster) -> u64 {
    cluster.traffic().on_channel(Channel::DEFAULT).payloads
}

/// How many live nodes are still spreading something.
fn spreading(cluster: &Cluster) -> usize {
    let is_spreading = |&node: &_| cluster.engine(node).broadcasts().any(|it| it.is_spreading());
    cluster.alive().filter(is_spreading).count()
}

/// The properties that a run has broken.
fn broken(cluster: &Cluster, promises: Promises) -> Vec<Property> {
    let violations = cluster.violations(promises, |_, _| true);
    violations.iter().map(|it| it.property).collect::<BTreeSet<_>>().into_iter().collect()
}

/// The machines in a node's own view, which may be one-way.
fn view(cluster: &Cluster, node: NodeId) -> Vec<NodeId> {
    let peers = cluster.engine(node).membership().peers();
    peers.iter().map(|&peer| rumorwire_sim::node_of(peer)).collect()
}

fn mean_view(cluster: &Cluster) -> f64 {
    let entries: usize = cluster.alive().map(|node| view(cluster, node).len()).sum();
    entries as f64 / cluster.alive().count() as f64
}

/// How many live nodes have this one in their views.
fn in_degree(cluster: &Cluster, node: NodeId) -> usize {
    cluster.alive().filter(|&other| view(cluster, other).contains(&node)).count()
}

#[track_caller]
fn assert_near(what: &str, measured: f64, expected: f64, tolerance: f64) {
    let error = (measured / expected - 1.0).abs();
    assert!(error <= tolerance, "{what} is {measured}, not within {tolerance} of {expected}");
}
