//! A cluster of real engines, and the ways to drive it and to look at it.

mod faults;
mod load;
mod lookahead;
mod records;
mod roamer;
mod seeds;
mod step;
mod subscriber;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use rumorwire_core::engine::catalogue::Stack;
use rumorwire_core::membership::Joining;
use rumorwire_core::protocol::Backlog;
use rumorwire_core::wire::roster::Profile;
use rumorwire_core::{Channel, Engine, Features, Host, PeerId, Rng, Time, micros, mix};

use self::load::Publisher;
pub use self::load::{Load, Progress};
pub use self::roamer::{Receipt, Received, Roamer};
pub use self::subscriber::Reading;
use self::subscriber::Subscribers;
use crate::observe::{Histories, Life, Traffic};
use crate::promises::Audit;
use crate::world::{Machine, NodeHost, State, World};
use crate::{MAX_NODES, Network, NodeId, millis, node_of, secs};

/// Without keepalives, a view larger than this gets its links only when they are needed.
const MOST_QUIET_LINKS: usize = 256;
/// A test checks invariants only this often, as each check reads all of a node's state.
const CHECKS_IN_A_TEST: u64 = 20_000;

/// Nodes on a modelled network. Calls that name a node panic if it does not exist, and those that
/// need its engine panic if it is not alive.
///
/// Invariant: a machine has an engine exactly while its process is running or frozen.
pub struct Cluster {
    seed: u64,
    stack: Arc<Stack>,
    world: World,
    engines: Vec<Option<Engine>>,
    /// The specs that differ from the default.
    specs: BTreeMap<NodeId, NodeSpec>,
    publishers: BTreeMap<NodeId, BTreeMap<&'static str, Publisher>>,
    subscribers: BTreeMap<NodeId, Subscribers>,
    roamers: Vec<Roamer>,
    leaving: BTreeSet<NodeId>,
    on_boot: Vec<Box<BootHook>>,
    /// How many more checks of invariants to make. A check counts extra for every 16 store entries.
    checks_left: u64,
}

type BootHook = dyn FnMut(NodeId, &mut Engine);

/// How a node is started, the first time and at every restart.
#[derive(Clone, Default)]
pub struct NodeSpec {
    /// Its name, if not `n` and its number.
    pub name: Option<String>,
    /// The machines that it dials to join.
    pub seeds: Vec<NodeId>,
    /// Whether `seeds` are the addresses behind one DNS name, and so count as a single seed.
    pub seeds_share_a_name: bool,
    /// Its zone, which is named `z` and this number.
    pub zone: Option<u16>,
    /// Its tags.
    pub tags: BTreeMap<String, String>,
    /// Its settings, if not the cluster's.
    pub stack: Option<Arc<Stack>>,
}

impl NodeSpec {
    /// A node that joins through this one.
    pub fn joining(seed: NodeId) -> Self {
        Self { seeds: vec![seed], ..Self::default() }
    }

    fn seed_count(&self) -> usize {
        if self.seeds_share_a_name { 1 } else { self.seeds.len() }
    }
}

impl Cluster {
    /// An empty cluster for a test. It is [recorded](Self::recorded) and counts
    /// [traffic](Self::traffic), but checks invariants only during its first calls.
    pub fn new(seed: u64, stack: Stack) -> Self {
        let mut cluster = Self::recorded(seed, stack);
        cluster.observe(Traffic::default());
        cluster.checks_left = CHECKS_IN_A_TEST;
        cluster
    }

    /// An empty cluster that keeps histories, and looks for [violations](Self::violations).
    /// It checks a node's invariants after every call into its engine, and panics if one is broken.
    pub fn recorded(seed: u64, stack: Stack) -> Self {
        let mut cluster = Self::unobserved(seed, stack);
        cluster.observe(Histories::default());
        cluster.observe(Audit::default());
        cluster.checks_left = u64::MAX;
        cluster
    }

    /// An empty cluster that records nothing, for large and long runs.
    pub fn unobserved(seed: u64, stack: Stack) -> Self {
        Self {
            seed,
            stack: Arc::new(stack),
            world: World::new(seed),
            engines: Vec::new(),
            specs: BTreeMap::new(),
            publishers: BTreeMap::new(),
            subscribers: BTreeMap::new(),
            leaving: BTreeSet::new(),
            roamers: Vec::new(),
            on_boot: Vec::new(),
            checks_left: 0,
        }
    }

    /// The network, to read or to change.
    pub fn network(&mut self) -> &mut Network {
        &mut self.world.network
    }

    /// Runs `build` on an ideal network with no links, where alarms are rounded up to `grain` and
    /// no node may fail. Afterwards it opens the links between neighbours.
    pub(crate) fn build_overlay(&mut self, grain: Duration, build: impl FnOnce(&mut Self)) {
        self.world.building = Some(grain);
        build(self);
        self.world.building = None;
        for (node, engine) in self.engines.iter().enumerate() {
            let neighbors = engine.as_ref().map_or(&[][..], Engine::neighbors);
            if self.stack.settings.keepalive || neighbors.len() <= MOST_QUIET_LINKS {
                self.world.machines[node].sockets.reserve_exact(neighbors.len());
                neighbors.iter().for_each(|&peer| self.world.link_up(node, peer));
            }
        }
    }

    /// Has `hook` see each new engine before it starts, to [add](Engine::add) services.
    pub fn on_boot(&mut self, hook: impl FnMut(NodeId, &mut Engine) + 'static) {
        self.on_boot.push(Box::new(hook));
    }

    /// The protocols and settings of the nodes whose [`NodeSpec`] names none.
    pub fn stack(&self) -> &Stack {
        &self.stack
    }

    /// Adds a machine, and starts a process on it.
    pub fn add(&mut self, mut spec: NodeSpec) -> NodeId {
        let node = self.len();
        assert!(node < MAX_NODES, "a cluster has at most {MAX_NODES} machines");
        self.world.machines.push(Machine::default());
        self.engines.push(None);
        if let Some(zone) = spec.zone.take() {
            self.world.paths.set_zone(node, zone);
        }
        let NodeSpec { name, seeds, tags, stack, .. } = &spec;
        if name.is_some() || !seeds.is_empty() || !tags.is_empty() || stack.is_some() {
            self.specs.insert(node, spec);
        }
        self.boot(node, process_id(self.seed, node));
        node
    }

    /// Adds nodes one by one with node 0 as their seed, and gives the overlay a second to settle.
    pub fn grow(&mut self, count: usize) -> Range<NodeId> {
        self.grow_with(count, |_| NodeSpec::joining(0))
    }

    /// As [`grow`](Self::grow), with each node as `spec` says.
    pub fn grow_with(&mut self, count: usize, spec: impl Fn(NodeId) -> NodeSpec) -> Range<NodeId> {
        let nodes = self.len()..self.len() + count;
        for node in nodes.clone() {
            self.add(spec(node));
            self.wait_for("a new node to join", secs(60), |it| it.engine(node).is_joined());
        }
        self.run_for(secs(1));
        nodes
    }

    /// The spec for a node's next start. If the node started with seeds, new seeds apply at once.
    pub fn spec(&mut self, node: NodeId) -> &mut NodeSpec {
        self.specs.entry(node).or_default()
    }

    /// Calls a node's engine, as its driver would.
    pub fn with<T>(
        &mut self,
        node: NodeId,
        call: impl FnOnce(&mut Engine, &mut dyn Host) -> T,
    ) -> T {
        let backlog = self.subscribers.get(&node).map_or(Backlog::NONE, Subscribers::backlog);
        let engine = self.engines[node].as_mut().unwrap_or_else(|| panic!("n{node} is not alive"));
        let result = call(engine, &mut NodeHost::new(&mut self.world, node, backlog));
        self.after_call(node);
        result
    }

    /// Lets time pass.
    pub fn run_for(&mut self, duration: Duration) {
        let until_us = self.world.now_us().saturating_add(micros(duration));
        while let Some((process, due)) = self.world.next(until_us) {
            self.look_ahead();
            self.step(process, due);
        }
    }

    /// Lets time pass until `condition` holds, for at most `within`, and says whether it holds. The
    /// pause between tests is a fiftieth of the time waited so far, and at least a millisecond.
    #[must_use]
    pub fn run_until(
        &mut self,
        mut condition: impl FnMut(&Self) -> bool,
        within: Duration,
    ) -> bool {
        let mut waited = Duration::ZERO;
        while !condition(self) {
            if waited >= within {
                return false;
            }
            let pause = millis(1).max(millis(waited.as_millis() as u64 / 50)).min(within - waited);
            self.run_for(pause);
            waited += pause;
        }
        true
    }

    /// As [`run_until`](Self::run_until), but returns how long it took, and panics with the seed
    /// if time runs out.
    #[track_caller]
    pub fn wait_for(
        &mut self,
        what: &str,
        within: Duration,
        condition: impl FnMut(&Self) -> bool,
    ) -> Duration {
        let start = self.now();
        let is_met = self.run_until(condition, within);
        assert!(is_met, "seed {}: waited {within:?} in vain for {what}", self.seed);
        self.now() - start
    }

    /// The seed of this run.
    pub fn seed(&self) -> u64 {
        self.seed
    }

    /// The run's random source.
    pub fn rng(&mut self) -> &mut Rng {
        &mut self.world.rng
    }

    /// The simulated time, which starts at [`Time::ZERO`].
    pub fn now(&self) -> Time {
        self.world.now()
    }

    /// How many machines there are, whatever their state.
    #[expect(clippy::len_without_is_empty, reason = "it is the number of the next machine")]
    pub fn len(&self) -> usize {
        self.engines.len()
    }

    /// Whether a process exists on this machine, be it frozen or cut off.
    pub fn is_alive(&self, node: NodeId) -> bool {
        self.engines[node].is_some()
    }

    /// Whether this very process still exists.
    pub fn is_process_alive(&self, process: PeerId) -> bool {
        self.process(node_of(process)) == process && self.is_alive(node_of(process))
    }

    /// Whether its process is frozen.
    pub fn is_frozen(&self, node: NodeId) -> bool {
        self.world.machines[node].state == State::Frozen
    }

    /// Whether its process has begun a clean exit.
    pub fn is_leaving(&self, node: NodeId) -> bool {
        self.leaving.contains(&node)
    }

    /// The nodes that are [alive](Self::is_alive).
    pub fn alive(&self) -> impl Iterator<Item = NodeId> {
        (0..self.len()).filter(|&node| self.is_alive(node))
    }

    /// The id of the process that runs on this machine, or ran last.
    pub fn process(&self, node: NodeId) -> PeerId {
        self.world.machines[node].process
    }

    /// A node's zone.
    pub fn zone(&self, node: NodeId) -> Option<u16> {
        self.world.paths.zone(node)
    }

    /// A node's engine.
    #[track_caller]
    pub fn engine(&self, node: NodeId) -> &Engine {
        self.engines[node].as_ref().unwrap_or_else(|| panic!("n{node} is not alive"))
    }

    /// Whether the release that a live node claims to be knows this channel.
    pub fn runs(&self, node: NodeId, channel: Channel) -> bool {
        self.engine(node).stack().settings.features.has(channel.needs())
    }

    /// The machines of a node's neighbours.
    pub fn neighbors(&self, node: NodeId) -> Vec<NodeId> {
        self.engine(node).neighbors().iter().map(|&peer| node_of(peer)).collect()
    }

    fn boot(&mut self, node: NodeId, process: PeerId) {
        let machine = &mut self.world.machines[node];
        (machine.process, machine.state, machine.has_joined) = (process, State::Running, false);

        let default = NodeSpec::default();
        let spec = self.specs.get(&node).unwrap_or(&default);
        let [_, b, c, d] = (node as u32).to_be_bytes();
        let profile = Profile {
            name: spec.name.clone().unwrap_or_else(|| format!("n{node}")),
            addr: format!("10.{b}.{c}.{d}:7460"),
            zone: self.world.paths.zone(node).map_or(String::new(), |zone| format!("z{zone}")),
            tags: spec.tags.clone(),
            started_unix_ms: NodeHost::new(&mut self.world, node, Backlog::NONE)
                .wall_clock()
                .as_millis() as u64,
        };
        let stack = spec.stack.as_ref().unwrap_or(&self.stack).clone();
        match stack.settings.features {
            Features::ALL => self.world.outdated.remove(&node),
            fewer => self.world.outdated.insert(node, fewer),
        };
        let joining =
            Joining { seeds: spec.seed_count(), remembers_peers: false, may_be_dialled: true };
        let mut engine = Engine::new(process, profile, stack, joining);
        self.on_boot.iter_mut().for_each(|hook| hook(node, &mut engine));
        self.engines[node] = Some(engine);
        self.tell_observers(node, Life::Started(process));
        self.with(node, Engine::start);
    }
}

/// The ids of the first processes on the first `count` machines of a cluster with this seed.
pub fn first_processes(seed: u64, count: usize) -> Vec<PeerId> {
    (0..count).map(|node| process_id(seed, node)).collect()
}

/// An id that looks random, except that its low bits are the machine's number.
fn process_id(salt: u64, node: NodeId) -> PeerId {
    mix(mix(salt) ^ node as u64) & !(MAX_NODES as u64 - 1) | node as u64
}
