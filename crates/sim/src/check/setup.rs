//! The cluster that a seed picks.

use std::fmt;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;
use rumorwire_core::engine::catalogue::{Choices, Stack};
use rumorwire_core::store::{self, Direction};
use rumorwire_core::{Features, Namespace, Rng, Settings};

use super::deploy::Plan;
use super::steps::{FAULTS, Fault};
use crate::{Firewall, Network, NodeId, NodeSpec, millis, secs, stack};

pub struct Setup {
    pub nodes: usize,
    /// How many zones they are in, or 0.
    pub zones: u16,
    pub join_pause: Duration,
    pub choices: Choices,
    pub stack: Stack,
    pub network: Network,
    pub store: Option<store::Config>,
    /// The limit of the table of subscriptions, if the nodes have one.
    pub table_bytes: Option<u64>,
    /// Where the messages are published.
    pub namespace: Namespace,
    /// The nodes of the first release.
    pub outdated: Vec<NodeId>,
    /// The kinds of fault to use. Only some are picked, since one kind can hide the bugs that
    /// another would show (swarm testing, after Groce and others).
    pub faults: Vec<Fault>,
    /// The nodes that only dial out.
    pub firewalls: Vec<(NodeId, Firewall)>,
    pub steps: usize,
    pub has_drills: bool,
    pub has_queries: bool,
    /// What an operator does, in place of the faults.
    pub deploy: Option<Plan>,
}

impl Setup {
    pub fn draw(rng: &mut Rng) -> Self {
        let mut choices = Choices { roster: rng.random_ratio(4, 5), ..Choices::default() };
        choices.detector = pick(rng, &["neighbors", "neighbors", "neighbors", "heartbeat"]).into();
        choices.default.set.insert("active".into(), pick(rng, &["3", "3", "4", "5"]).into());
        let variants = [("trees", "per-sender"), ("trees", "shared"), ("optimize", "1")];
        let (key, value) =
            if rng.random_ratio(1, 4) { pick(rng, &variants[1..]) } else { variants[0] };
        choices.default.set.insert(key.into(), value.into());
        let defaults = Settings::default();
        let settings = Settings {
            retention_bytes: pick(rng, &[64 << 10, 256 << 10, defaults.retention_bytes]),
            retention_time: pick(rng, &[secs(8), defaults.retention_time, defaults.retention_time]),
            skip_slow: rng.random_ratio(1, 8),
            ..defaults
        };
        let stack = stack(&choices).with(|it| *it = settings);
        let network = Network {
            latency: millis(1)..=millis(pick(rng, &[1, 5, 80])),
            jitter: millis(pick(rng, &[0, 0, 5, 100])),
            bandwidth: pick(rng, &[None, None, Some(1 << 20)]),
            loss: pick(rng, &[0.0, 0.0, 0.0, 0.03]),
            ..Network::default()
        };
        let store = store::Config {
            direction: pick(rng, &[Direction::PushPull, Direction::Push, Direction::Pull]),
            tombstone_time: pick(rng, &[secs(4), secs(20), secs(3600)]),
            ..store::Config::default()
        };
        Self {
            nodes: pick(rng, &[2, 3, 3, 4, 4, 5, 5, 6, 7, 8, 10, 14]),
            join_pause: millis(pick(rng, &[0, 30])),
            store: rng.random_ratio(1, 3).then_some(store),
            faults: FAULTS.into_iter().filter(|_| rng.random_ratio(2, 5)).collect(),
            steps: rng.random_range(3..12),
            has_drills: rng.random_ratio(1, 3),
            has_queries: false,
            zones: 0,
            deploy: None,
            table_bytes: None,
            namespace: Namespace::Ordinary,
            outdated: Vec::new(),
            firewalls: Vec::new(),
            choices,
            stack,
            network,
        }
    }

    /// A cluster with a store, on a sound network, for an operator to work on.
    pub fn draw_deploy(rng: &mut Rng) -> Self {
        let drawn = Self::draw(rng);
        let network = Network {
            latency: millis(1)..=millis(pick(rng, &[1, 5, 20])),
            jitter: millis(pick(rng, &[0, 5])),
            loss: 0.0,
            ..drawn.network
        };
        let store = store::Config { tombstone_time: secs(4), ..drawn.store.unwrap_or_default() };
        Self {
            nodes: drawn.nodes.min(10),
            stack: stack(&drawn.choices),
            network,
            store: Some(store),
            faults: Vec::new(),
            has_drills: false,
            deploy: Some(Plan::draw(rng)),
            ..drawn
        }
    }

    /// A cluster with the default settings and no store, on a fast network without faults.
    pub fn draw_sound(rng: &mut Rng) -> Self {
        let drawn = Self::draw(rng);
        let network =
            Network { latency: millis(1)..=millis(pick(rng, &[1, 5])), ..Network::default() };
        let (nodes, stack) = (drawn.nodes.min(8), stack(&drawn.choices));
        Self { nodes, stack, network, store: None, faults: Vec::new(), has_drills: false, ..drawn }
    }

    pub fn spec(&self, node: NodeId) -> NodeSpec {
        let older = || self.stack.clone().with(|it| it.features = Features::NONE).into();
        let stack = self.outdated.contains(&node).then(older);
        NodeSpec {
            seeds: vec![0, node / 2],
            zone: self.zone_of(node),
            stack,
            ..NodeSpec::default()
        }
    }
}

impl fmt::Display for Setup {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { nodes, choices, stack, network, .. } = self;
        self.deploy.iter().try_for_each(|plan| writeln!(f, "\n{plan}"))?;
        let detector = if choices.roster { &choices.detector } else { "off" };
        let set = choices.default.set.iter().map(|(key, value)| format!("{key}={value}"));
        writeln!(f, "{nodes} nodes, {}, detector {detector}", Vec::from_iter(set).join(", "))?;
        let Settings { retention_bytes, retention_time, skip_slow, .. } = &stack.settings;
        let slow = if *skip_slow { "skip" } else { "wait" };
        writeln!(f, "retention {retention_bytes} B and {retention_time:?}, slow nodes: {slow}")?;
        let Network { latency, jitter, loss, .. } = network;
        let bandwidth = network.bandwidth.map_or("no limit".into(), |rate| format!("{rate} B/s"));
        writeln!(f, "latency {latency:?}, jitter {jitter:?}, loss {loss}, {bandwidth}")?;
        if let Some(latency) = &network.zone_latency {
            writeln!(f, "{} zones, {latency:?} apart", self.zones)?;
        }
        if self.is_routed() {
            writeln!(f, "all topics go only to subscribers")?;
        }
        if let Self { table_bytes: Some(bytes), namespace, outdated, .. } = self {
            writeln!(f, "table of {bytes} B, {namespace:?} topics, older nodes {outdated:?}")?;
        }
        match self.store {
            Some(store::Config { section, direction, tombstone_time, .. }) => {
                write!(f, "store: {section:?}, {direction:?}, tombstones {tombstone_time:?}")
            }
            None => write!(f, "no store"),
        }
    }
}

pub fn pick<T: Copy>(rng: &mut Rng, options: &[T]) -> T {
    *options.choose(rng).expect("there are options")
}
