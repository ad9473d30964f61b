//! Clusters whose topics all have a route, with subscribers that come and go.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use rand::RngExt;
use rumorwire_core::engine::catalogue::{BroadcastChoice, Route};
use rumorwire_core::engine::{Interest, RollCall};
use rumorwire_core::protocol::Pattern;
use rumorwire_core::wire::Message;
use rumorwire_core::{Channel, Engine, Event, Gap, PeerId, Rng, Time};

use super::Trial;
use super::roamers::Published;
use super::setup::{Setup, pick};
use super::steps::Fault;
use crate::observe::{History, Life, Observer, Sent};
use crate::{Firewall, NodeId, node_of, secs, stack};

const RULE: &str = "*";
/// On a calm network, news of a node's coming or going has reached all others after this long.
const NEWS_TIME: Duration = secs(3);

/// A subscription on one process. It is owed what is published while it lasts.
pub struct Stay {
    process: PeerId,
    during: Range<Time>,
}

/// Watches that messages reach only the nodes in the lane, and only from when they joined it.
#[derive(Default)]
struct Borders {
    /// Whether each machine's process is in the lane, and since when that has been so.
    nodes: BTreeMap<NodeId, (bool, Time)>,
    published: BTreeMap<(PeerId, u64), Time>,
    breaches: Vec<String>,
}

impl Setup {
    /// Any cluster with a roster. In one of four, a node only dials out.
    pub fn draw_routes(rng: &mut Rng) -> Self {
        let mut setup = Self::draw(rng).routed();
        if rng.random_ratio(1, 4) && setup.choices.detector == "neighbors" {
            let firewall = pick(rng, &[Firewall::Drops, Firewall::Rejects]);
            setup.firewalls.push((rng.random_range(1..setup.nodes), firewall));
        }
        setup
    }

    pub fn draw_routed_deploy(rng: &mut Rng) -> Self {
        Self::draw_deploy(rng).routed()
    }

    pub fn is_routed(&self) -> bool {
        !self.choices.rules.is_empty()
    }

    /// The channel that the messages travel on.
    pub fn lane(&self) -> Channel {
        if self.is_routed() { Channel::of_route(RULE.as_bytes()) } else { self.namespace.channel() }
    }

    fn routed(mut self) -> Self {
        let mut set = self.choices.default.set.clone();
        set.remove("active");
        let rule =
            BroadcastChoice { route: Route::Subscribers, set, ..self.choices.default.clone() };
        (self.choices.roster, self.choices.rules) = (true, vec![(RULE.into(), rule)]);
        let settings = self.stack.settings.clone();
        let stack = stack(&self.choices).with(|it| *it = settings);
        Self { stack, table_bytes: Some(256 << 20), has_drills: false, ..self }
    }

    fn is_calm(&self) -> bool {
        let is_unrest = |it: &Fault| matches!(it, Fault::Partition | Fault::Block | Fault::Freeze);
        !self.faults.iter().any(is_unrest) && self.network.loss == 0.0
    }
}

impl Trial<'_> {
    pub(super) fn watch_borders(&mut self) {
        if self.setup.is_routed() {
            self.cluster.observe(Borders::default());
        }
    }

    /// Has some nodes that have joined open a subscription, and others end theirs.
    pub(super) fn come_and_go(&mut self) {
        for _ in 0..self.dice.random_range(0..3) {
            let node = self.running_node(self.setup.lane());
            let Some(node) = node.filter(|&it| self.cluster.engine(it).is_joined()) else { return };
            let (process, now) = (self.cluster.process(node), self.cluster.now());
            let is_open = |it: &&mut Stay| it.process == process && it.during.end == Time::NEVER;
            let open = self.stays.iter_mut().find(is_open);
            let opens = open.map(|stay| stay.during.end = now).is_none();
            self.stays.extend(opens.then_some(Stay { process, during: now..Time::NEVER }));
            let change = if opens { Engine::add_interest } else { Engine::remove_interest };
            self.tell(format_args!("n{node} {}subscribes", if opens { "" } else { "un" }));
            self.cluster.with(node, |engine, host| {
                change(engine, &Pattern::glob(RULE), Interest::Overlapping, host);
            });
        }
    }

    /// Whether a live process has delivered this message.
    pub(super) fn is_held(&self, origin: PeerId, seq: u64) -> bool {
        self.cluster.alive().any(|node| has_delivered(self.cluster.history(node), origin, seq))
    }

    /// What the open subscriptions still lack, of what a live node has or a leaver has handed over.
    pub(super) fn owed_to_stays(&self) -> Vec<String> {
        let is_handed_over =
            |origin| self.setup.deploy.is_some() && self.history_of(origin).leftovers().is_some();
        self.untold(|stay, origin, seq| {
            stay.during.end == Time::NEVER
                && self.cluster.is_process_alive(stay.process)
                && (self.is_held(origin, seq) || is_handed_over(origin))
        })
    }

    /// The repeats, the silent losses, and the messages that went where they were not wanted.
    pub(super) fn wrong_routes(&self) -> Vec<String> {
        let mut found = self.untold(|stay, origin, seq| {
            let mut deliveries = self.history_of(stay.process).deliveries();
            deliveries.any(|it| {
                it.batch.origin == origin && it.batch.seq > seq && it.at < stay.during.end
            })
        });
        for history in self.cluster.histories() {
            let mut next = BTreeMap::new();
            for batch in history.deliveries().map(|it| it.batch) {
                if next.insert(batch.origin, batch.end().seq) > Some(batch.seq) {
                    let (node, origin) = (history.node, node_of(batch.origin));
                    found.push(format!("n{node} got message {} of n{origin} again", batch.seq));
                }
            }
        }
        if self.setup.is_calm() {
            found.extend_from_slice(&self.cluster.observer::<Borders>().breaches);
        }
        found
    }

    /// Whether a gap on the lane may be due to a node that was out of reach, or has stopped.
    pub(super) fn may_lose_routed(&self) -> bool {
        !self.setup.is_calm() || self.cluster.alive().count() < self.cluster.histories().len()
    }

    /// On a cluster that has recovered: idle nodes leave the lane, and a confirmation counts the rest.
    pub(super) fn drill_route(&mut self) {
        self.pass(secs(15));
        let (lane, now) = (self.setup.lane(), self.cluster.now());
        let Some(node) = self.running_node(lane) else { return };
        let is_subscribed = |&other: &NodeId| {
            let process = self.cluster.process(other);
            let mut roamers = 0..self.cluster.roamers().len();
            self.stays.iter().any(|it| it.process == process && it.during.contains(&now))
                || roamers.any(|roamer| self.cluster.node_of_roamer(roamer) == Some(other))
        };
        let members = self.cluster.alive().filter(|it| *it == node || is_subscribed(it)).count();
        self.tell(format_args!("n{node} publishes, and waits for {members} nodes to confirm"));
        let mut roll = RollCall::default();
        let id = self.cluster.with(node, |engine, host| {
            roll.update(engine, lane, now);
            engine.publish(b"drill", b"", true, host)
        });
        self.recover();
        self.pass(NEWS_TIME);
        for entry in &self.cluster.history(node).entries {
            match &entry.event {
                Event::Confirmed { seq, count, holders } if id.iter().any(|id| id.seq == *seq) => {
                    roll.note(*count, holders);
                }
                _ => {}
            }
        }
        let (confirmed, of) = (roll.confirmed(), roll.members());
        let is_right = (confirmed, of) == (members, Some(members));
        let failure = format_args!("{confirmed} of {of:?} nodes confirmed, in a lane of {members}");
        self.require(is_right, failure);
    }

    fn history_of(&self, process: PeerId) -> &History {
        let mut all = self.cluster.histories().iter();
        all.find(|it| it.process == process).expect("every process has a history")
    }

    /// For each stay and origin, the first message that it neither got nor was told of, among those
    /// for which `counts(stay, origin, seq)`.
    fn untold(&self, counts: impl Fn(&Stay, PeerId, u64) -> bool) -> Vec<String> {
        let mut found = Vec::new();
        for stay in &self.stays {
            let history = self.history_of(stay.process);
            for (origin, batches) in self.cluster.observer::<Published>().by_origin() {
                let owed = batches.iter().filter(|(at, _)| stay.during.contains(at));
                let mut lacking =
                    owed.filter(|(at, batch)| !knows(history, origin, batch.seq, *at));
                let lost = lacking.find(|(_, batch)| counts(stay, origin, batch.seq));
                found.extend(lost.map(|(_, batch)| {
                    let (node, seq, origin) = (history.node, batch.seq, node_of(origin));
                    format!("n{node} lacks message {seq} of n{origin}, with no gap")
                }));
            }
        }
        found
    }
}

pub(super) fn has_delivered(history: &History, origin: PeerId, seq: u64) -> bool {
    let mut batches = history.deliveries().map(|it| it.batch);
    batches.any(|batch| batch.origin == origin && (batch.seq..batch.end().seq).contains(&seq))
}

/// Whether a process has had a message that was `published` then, or a gap for it.
fn knows(history: &History, origin: PeerId, seq: u64, published: Time) -> bool {
    let is_gap_for_it = |at: Time, event: &Event| match event {
        Event::Gap(Gap { span: Some(span), .. }) => {
            span.origin == origin && span.seqs.contains(&seq)
        }
        Event::Gap(_) => at >= published,
        _ => false,
    };
    let mut entries = history.entries.iter().filter(|entry| entry.channel.carries_topics());
    has_delivered(history, origin, seq) || entries.any(|it| is_gap_for_it(it.at, &it.event))
}

impl Observer for Borders {
    fn on_life(&mut self, at: Time, node: NodeId, life: Life) {
        if matches!(life, Life::Started(_)) {
            self.nodes.insert(node, (false, at));
        }
    }

    fn after_call(&mut self, at: Time, node: NodeId, engine: &Engine) {
        let is_in = engine.is_in_lane(Channel::of_route(RULE.as_bytes()));
        if self.nodes[&node].0 != is_in {
            self.nodes.insert(node, (is_in, at));
        }
    }

    fn on_event(&mut self, at: Time, node: NodeId, _: Channel, event: &Event) {
        match event {
            Event::Published(batch) => _ = self.published.insert((batch.origin, batch.seq), at),
            Event::Deliver { batch, .. } => {
                let ((is_in, since), seq) = (self.nodes[&node], batch.seq);
                let published = self.published.get(&(batch.origin, seq));
                if is_in && published.is_some_and(|&published| published + NEWS_TIME < since) {
                    self.breaches.push(format!("n{node} got message {seq}, from before it joined"));
                }
            }
            _ => {}
        }
    }

    fn on_send(&mut self, sent: &Sent) {
        let (is_in, since) = self.nodes[&sent.to];
        let is_payload = matches!(sent.frame.message, Some(Message::Data(_)));
        if is_payload
            && Channel(sent.frame.channel).carries_topics()
            && !is_in
            && sent.at - since > NEWS_TIME
        {
            self.breaches
                .push(format!("n{} sent a message to the bystander n{}", sent.from, sent.to));
        }
    }
}
