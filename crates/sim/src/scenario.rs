//! What to simulate.

use std::time::Duration;

use rumorwire_core::engine::catalogue::{BroadcastChoice, Choices, Driver, Route, Stack};
use rumorwire_core::membership::hyparview;
use rumorwire_core::protocol::params::Params;
use rumorwire_core::protocol::{
    LEAST_RETENTION_BYTES, LEAST_RETENTION_TIME, MESSAGE_CEILING_BYTES,
};
use rumorwire_core::{PeerId, Settings};

use crate::{MAX_NODES, Network, millis, secs, stack_among};

/// The most times that the events of a scenario may happen, all together.
const MAX_OCCURRENCES: u64 = 1_000_000;
/// Zones turn the roster on up to this many nodes, or twice as many with those that join.
const MAX_NODES_WITH_ROSTER: usize = 1000;
/// The topic that the senders publish on.
pub(crate) const TOPIC: &str = "load";

/// A cluster, a load and some faults. The manual explains each field under its flag's name.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub struct Scenario {
    pub nodes: usize,
    /// The protocols. A run ignores the `roster` in here, and makes all nodes the group.
    pub choices: Choices,
    /// Whether nodes keep the roster. See [`Self::has_roster`] for the default.
    pub roster: Option<bool>,
    /// If not given, neighbours send keepalives only if a fault could otherwise go unnoticed.
    pub keepalive: Option<bool>,
    pub retention_bytes: u64,
    pub retention_time: Duration,
    pub messages: u64,
    pub senders: usize,
    /// If given, the messages are routed to their subscribers, and this many nodes subscribe.
    pub subscribers: Option<Amount>,
    pub interval: Duration,
    pub payload_bytes: usize,
    pub warmup: u64,
    pub cycles: u32,
    pub lockstep: bool,
    pub crash: f64,
    pub network: Network,
    pub zones: u16,
    pub events: Vec<Event>,
    /// A run that is busy for this long without one more delivery is stopped.
    pub timeout: Option<Duration>,
    pub seed: u64,
}

/// Something that happens to random nodes while messages are measured. Senders are only ever frozen
/// or cut off.
#[derive(Clone, Debug, PartialEq)]
#[allow(missing_docs)]
pub struct Event {
    /// When, from the first measured message.
    pub at: Duration,
    pub action: Action,
    pub amount: Amount,
    /// Only to nodes of this zone.
    pub zone: Option<u16>,
    /// How long a freeze or a partition lasts, if not for ever.
    pub lasts: Option<Duration>,
    /// How many times it happens.
    pub times: u32,
    /// The time between repetitions.
    pub every: Duration,
}

/// What an [`Event`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Processes die, and their links are reset.
    Crash,
    /// Machines are switched off, with no reset.
    Vanish,
    /// Processes exit cleanly.
    Leave,
    /// New nodes join.
    Join,
    /// Processes die, and as many new nodes join.
    Churn,
    /// Processes stop running.
    Freeze,
    /// Nodes are cut off from the rest, together.
    Partition,
    /// Nodes subscribe to the senders' topic.
    Subscribe,
    /// Subscribers end their subscriptions.
    Unsubscribe,
}

/// How many nodes subscribe, or an [`Event`] happens to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Amount {
    /// This number of nodes.
    Count(usize),
    /// This fraction of the live nodes.
    Fraction(f64),
}

/// Why a scenario cannot run.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason}")]
pub struct ScenarioError {
    /// The flag or key to change.
    pub key: &'static str,
    /// The event that the key is in, by its index.
    pub event: Option<usize>,
    /// What is wrong.
    pub reason: String,
}

impl Default for Scenario {
    fn default() -> Self {
        Self {
            nodes: 1000,
            choices: Choices::default(),
            roster: None,
            keepalive: None,
            retention_bytes: Settings::default().retention_bytes,
            retention_time: Settings::default().retention_time,
            messages: 30,
            senders: 1,
            subscribers: None,
            interval: millis(100),
            payload_bytes: 256,
            warmup: 0,
            cycles: 10,
            lockstep: false,
            crash: 0.0,
            network: Network { latency: millis(10)..=millis(80), ..Network::default() },
            zones: 1,
            events: Vec::new(),
            timeout: None,
            seed: 1,
        }
    }
}

impl Scenario {
    /// A scenario with these protocols, and parameters written as `KEY=VALUE KEY=VALUE`.
    pub fn of(nodes: usize, membership: &str, protocol: &str, set: &str) -> Self {
        let mut scenario = Self { nodes, ..Self::default() };
        scenario.choices.membership = membership.into();
        scenario.choices.default.protocol = protocol.into();
        let pairs = set.split_whitespace().filter_map(|pair| pair.split_once('='));
        scenario.choices.default.set.extend(pairs.map(|(key, value)| (key.into(), value.into())));
        scenario
    }

    /// Checks that the scenario can run, without running it.
    pub fn validate(&self) -> Result<(), ScenarioError> {
        let nodes = self.nodes;
        let reason = format!("a run has from 1 to {MAX_NODES} nodes, not {nodes}");
        require((1..=MAX_NODES).contains(&nodes), "nodes", reason)?;
        let reason = format!("with its joins, the run has over {MAX_NODES} nodes");
        require(self.most_nodes() <= MAX_NODES as f64, "nodes", reason)?;
        let live = nodes - self.crashing();
        require(live > 0, "crash", "the crash leaves no node to send")?;
        let reason = format!("there must be from 1 to {live} senders, as {live} nodes are live");
        require((1..=live).contains(&self.senders), "senders", reason)?;
        require(self.messages > 0, "messages", "there must be at least one message to measure")?;
        let reason = format!("the protocol carries at most {}MiB", MESSAGE_CEILING_BYTES >> 20);
        require(self.payload_bytes <= MESSAGE_CEILING_BYTES, "payload", reason)?;
        let reason = format!("a node retains at least {}KiB", LEAST_RETENTION_BYTES >> 10);
        require(self.retention_bytes >= LEAST_RETENTION_BYTES, "retention-bytes", reason)?;
        let reason = format!("a node retains messages for at least {LEAST_RETENTION_TIME:?}");
        require(self.retention_time >= LEAST_RETENTION_TIME, "retention-time", reason)?;
        let reason = format!("there must be from 1 to {nodes} zones");
        require((1..=nodes).contains(&self.zones.into()), "zones", reason)?;
        self.validate_subscribers()?;
        let mut occurrences = 0;
        for (index, event) in self.events.iter().enumerate() {
            occurrences += u64::from(event.times);
            let checked = event.validate(self, occurrences);
            checked.map_err(|error| ScenarioError { event: Some(index), ..error })?;
        }
        // One process is enough to check the protocols, and the list of all may be huge.
        self.stack(&[1]).map(drop)
    }

    fn validate_subscribers(&self) -> Result<(), ScenarioError> {
        let Some(subscribers) = self.subscribers else { return Ok(()) };
        let (nodes, protocol) = (self.nodes, &self.choices.default.protocol);
        let reason = format!("there are more subscribers than the {nodes} nodes");
        require(subscribers.of(nodes) <= nodes, "subscribers", reason)?;
        let reason = format!("only `plumtree` can route to subscribers, and `{protocol}` cannot");
        require(protocol == "plumtree", "subscribers", reason)?;
        let reason = "nodes find the subscribers through the roster, and `roster` is off";
        require(self.has_roster(), "subscribers", reason)
    }

    /// An estimate of the run's peak memory. The terms are fitted to measured runs of each family
    /// of protocols, and err on the high side.
    pub fn memory_bytes(&self) -> f64 {
        let (nodes, choices) = (self.most_nodes(), &self.choices);
        let number = |key: &str| choices.default.set.get(key).and_then(|it| it.parse::<f64>().ok());
        let protocol = choices.default.protocol.as_str();
        let view = match choices.membership.as_str() {
            "full" if protocol == "flood" => nodes,
            "cyclon" => number("view").unwrap_or(20.0),
            "scamp" => (number("c").unwrap_or(2.0) + 1.0) * nodes.ln(),
            _ => number("active").unwrap_or(5.0),
        };
        let view = view.max(number("fanout").unwrap_or(0.0)).min(nodes);
        let messages = (self.messages as f64) + self.warmup as f64;
        let streams = (self.senders as f64).min(messages);
        let roster = if self.has_roster() { 400.0 * nodes } else { 0.0 };
        // Each node enters the route into the table of subscriptions, with a stream of its own.
        let routes = if self.subscribers.is_some() { 50_000.0 + 1200.0 * nodes } else { 0.0 };
        let group = if choices.default.needs_group() { 270.0 * nodes * streams } else { 0.0 };
        let (fixed, per_stream, per_message) = match protocol {
            "plumtree" => (850.0, 1000.0 + 100.0 * view, 30.0),
            "flood" => (1000.0, 200.0, 30.0),
            _ => (2000.0, 100.0, 130.0),
        };
        let retained = messages.min(self.retention_bytes as f64 / 400.0);
        let views = 150.0 * view + 8.0 * number("passive").unwrap_or(30.0);
        let history = streams * per_stream + retained * per_message + messages / 8.0;
        let payloads = retained * self.payload_bytes as f64 + 50.0 * messages;
        nodes * (fixed + views + history + roster + routes + group) + payloads
    }

    /// The length of a cycle, for the protocols that work in cycles.
    pub fn period(&self) -> Duration {
        let period = Params::new(&self.choices.default.set).duration("period");
        period.ok().flatten().unwrap_or(secs(1))
    }

    /// The length of a cycle of the membership protocol.
    pub(crate) fn membership_period(&self) -> Duration {
        let is_set = self.choices.default.set.contains_key("period");
        let is_hyparview = self.choices.membership == "hyparview";
        if is_hyparview && !is_set { hyparview::PERIOD } else { self.period() }
    }

    /// A node's zone, if there are several. Nodes are assigned to the zones in turn.
    pub(crate) fn zone_of(&self, node: usize) -> Option<u16> {
        (self.zones > 1).then(|| (node % usize::from(self.zones)) as u16)
    }

    /// How many nodes crash before the measured messages.
    pub(crate) fn crashing(&self) -> usize {
        Amount::Fraction(self.crash).of(self.nodes)
    }

    /// The settings of the nodes, whose first processes have these ids.
    pub(crate) fn stack(&self, processes: &[PeerId]) -> Result<Stack, ScenarioError> {
        let mut choices = self.choices.clone();
        choices.roster = self.has_roster();
        if choices.default.needs_group() {
            choices.default.group = (0..self.nodes).map(|node| format!("n{node}")).collect();
        }
        if self.subscribers.is_some() {
            choices.rules.insert(0, self.routing_rule());
        }
        let stack = stack_among(processes, &choices).map_err(|error| {
            let keys = ["membership", "detector"].into_iter();
            let mut blamed = keys.filter(|key| error.0.starts_with(&format!("unknown {key}")));
            let otherwise = if error.0.contains("parameter") { "set" } else { "protocol" };
            ScenarioError { key: blamed.next().unwrap_or(otherwise), event: None, reason: error.0 }
        })?;
        let is_silent = |event: &Event| {
            matches!(event.action, Action::Vanish | Action::Freeze | Action::Partition)
        };
        let needs_beats =
            choices.roster || self.network.drop > 0.0 || self.events.iter().any(is_silent);
        Ok(stack.with(|it| {
            (it.retention_bytes, it.retention_time) = (self.retention_bytes, self.retention_time);
            it.keepalive = self.keepalive.unwrap_or(needs_beats);
        }))
    }

    /// The rule that routes the senders' topic. It gets those parameters that a rule accepts, which
    /// leaves out the membership's and the detector's.
    fn routing_rule(&self) -> (String, BroadcastChoice) {
        let mut choice = self.choices.default.clone();
        choice.set.retain(|key, value| {
            let set = [(key.clone(), value.clone())].into();
            let rules =
                vec![(TOPIC.into(), BroadcastChoice { set, ..BroadcastChoice::named("plumtree") })];
            Choices { rules, ..Choices::default() }.build(&Driver::PLAIN, |_| Ok(())).is_ok()
        });
        (TOPIC.into(), BroadcastChoice { route: Route::Subscribers, ..choice })
    }

    /// Whether the nodes keep the roster. By default they do for a group protocol, for subscribers,
    /// and for Plumtree in several zones unless the cluster is large.
    pub fn has_roster(&self) -> bool {
        self.roster.unwrap_or_else(|| {
            let is_small = self.nodes <= MAX_NODES_WITH_ROSTER
                && self.most_nodes() <= 2.0 * MAX_NODES_WITH_ROSTER as f64;
            self.choices.default.needs_group()
                || self.subscribers.is_some()
                || self.has_trees_across_zones() && is_small
        })
    }

    /// Whether Plumtree runs in several zones. They shape its trees only with the roster.
    pub fn has_trees_across_zones(&self) -> bool {
        self.zones > 1 && self.choices.default.protocol == "plumtree"
    }

    /// How many machines there are at most, once all have joined.
    pub fn most_nodes(&self) -> f64 {
        let (mut live, mut replaced) = (self.nodes as f64, 0.0);
        let of_kind = |action| self.events.iter().filter(move |event| event.action == action);
        for event in of_kind(Action::Join) {
            live = match event.amount {
                Amount::Count(count) => live + count as f64 * f64::from(event.times),
                Amount::Fraction(share) => live * (1.0 + share).powf(event.times.into()),
            };
        }
        for event in of_kind(Action::Churn) {
            replaced += (event.amount.of(live as usize) as f64).min(live) * f64::from(event.times);
        }
        live + replaced
    }
}

impl Event {
    /// An event that happens once, in any zone, and is never undone.
    pub fn new(at: Duration, action: Action, amount: Amount) -> Self {
        Self { at, action, amount, zone: None, lasts: None, times: 1, every: secs(1) }
    }

    fn validate(&self, scenario: &Scenario, occurrences: u64) -> Result<(), ScenarioError> {
        if matches!(self.action, Action::Subscribe | Action::Unsubscribe) {
            let key = if self.action == Action::Subscribe { "subscribe" } else { "unsubscribe" };
            let reason = "this event needs `subscribers` for the whole run, which may be 0";
            require(scenario.subscribers.is_some(), key, reason)?;
        }
        let zones = scenario.zones;
        let reason = format!("the zones are numbered from 0 to {}", zones - 1);
        require(self.zone.is_none_or(|zone| zone < zones), "zone", reason)?;
        let reason = "only a freeze or a partition ends; `times` repeats";
        let can_end = matches!(self.action, Action::Freeze | Action::Partition);
        require(can_end || self.lasts.is_none(), "for", reason)?;
        let reason =
            format!("each event happens at least once, and all {MAX_OCCURRENCES} times at most");
        require(self.times > 0 && occurrences <= MAX_OCCURRENCES, "times", reason)
    }
}

impl Amount {
    /// The number of nodes that this amount means when `live` nodes are alive.
    pub fn of(self, live: usize) -> usize {
        match self {
            Self::Count(count) => count,
            Self::Fraction(share) => (share.clamp(0.0, 1.0) * live as f64).round() as usize,
        }
    }
}

fn require(holds: bool, key: &'static str, reason: impl Into<String>) -> Result<(), ScenarioError> {
    if holds { Ok(()) } else { Err(ScenarioError { key, event: None, reason: reason.into() }) }
}
