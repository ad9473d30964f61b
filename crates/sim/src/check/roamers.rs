//! Subscribers that hop between nodes while faults and deploys go on. Each must get every message
//! once and in order, and a gap only for what no node within reach retains.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};
use rumorwire_core::wire::Batch;
use rumorwire_core::{Channel, Event, Features, Gap, PeerId, Rng, Time, mix};

use super::Trial;
use super::setup::pick;
use crate::observe::Observer;
use crate::{Cluster, Firewall, Load, NodeId, Receipt, Received, Roamer, node_of, secs};

/// How long after a change of the network, a freeze or a thaw, a node may still seem out of reach.
const UNREST: Duration = secs(45);
/// Enough time for the cutoff to pass all messages so far, under either detector.
const CALM: Duration = secs(45);

/// Moves the roamers, and remembers what they are owed.
pub struct Roaming {
    /// Its own random source, so that the roamers do not change a seed's faults.
    dice: Rng,
    started: Time,
    is_hopping: bool,
    /// When a partition, a block or a freeze began or ended.
    unrest: Vec<Time>,
}

/// Every batch of every process, with the time at which it was published.
#[derive(Default)]
pub struct Published(BTreeMap<PeerId, Vec<(Time, Arc<Batch>)>>);

impl Published {
    pub fn by_origin(&self) -> impl Iterator<Item = (PeerId, &[(Time, Arc<Batch>)])> {
        self.0.iter().map(|(&origin, batches)| (origin, &batches[..]))
    }
}

impl Roaming {
    /// Lets subscribers resume on each node of this release that starts from now on.
    pub fn new(cluster: &mut Cluster) -> Self {
        cluster.on_boot(|_, engine| {
            if engine.stack().settings.features.has(Features::RESUMING) {
                engine.add_resuming();
            }
        });
        cluster.observe(Published::default());
        let dice = Rng::seed_from_u64(mix(cluster.seed() ^ 17));
        Self { dice, started: Time::NEVER, is_hopping: true, unrest: Vec::new() }
    }

    pub fn note_unrest(&mut self, now: Time) {
        self.unrest.push(now);
    }

    pub fn stop_hopping(&mut self) {
        self.is_hopping = false;
    }

    fn is_at_rest(&self, at: Time) -> bool {
        !self.unrest.iter().any(|&change| change <= at && at - change < UNREST)
    }
}

impl Trial<'_> {
    /// Starts two roamers: one for all topics, and one for some.
    pub(super) fn start_roamers(&mut self) {
        self.roaming.started = self.cluster.now();
        for glob in ["*", pick(&mut self.roaming.dice, &["load", "[jt]*"])] {
            let per_turn = pick(&mut self.roaming.dice, &[1, 3, 1000]);
            if let Some(node) = self.roost().filter(|&it| self.cluster.engine(it).is_joined()) {
                let roamer = self.cluster.add_roamer(node, (self.setup.namespace, glob), per_turn);
                self.tell(format_args!("s{roamer} subscribes to `{glob}` on n{node}"));
            }
        }
    }

    /// Has each roamer stay, go away or hop. Once the faults are over, it only leaves a dead node.
    pub(super) fn roam(&mut self) {
        for roamer in 0..self.cluster.roamers().len() {
            let (is_hopping, dice) = (self.roaming.is_hopping, &mut self.roaming.dice);
            let to = match self.cluster.node_of_roamer(roamer) {
                Some(_) if !is_hopping || dice.random_ratio(3, 4) => continue,
                None if is_hopping && dice.random_ratio(1, 2) => continue,
                Some(_) if dice.random_ratio(1, 2) => None,
                _ => self.roost(),
            };
            match (self.cluster.node_of_roamer(roamer), to) {
                (_, Some(node)) => self.tell(format_args!("s{roamer} resumes on n{node}")),
                (Some(_), None) => self.tell(format_args!("s{roamer} goes away")),
                (None, None) => {}
            }
            self.cluster.move_roamer(roamer, to);
        }
    }

    /// On a cluster that has recovered, checks that idle streams leave the cursors. Then the roamers
    /// miss more messages of such a stream, and resume on a new node.
    pub(super) fn drill_roamers(&mut self) {
        let Some(node) = self.roost().filter(|_| self.roaming.dice.random_ratio(1, 8)) else {
            return;
        };
        self.pass(CALM);
        let is_whole = self.cluster.alive().count() == self.cluster.len() && self.is_resuming_on();
        for roamer in 0..self.cluster.roamers().len() {
            let streams = self.cluster.roamers()[roamer].cursor().streams();
            self.require(streams == 0 || !is_whole, format_args!("s{roamer} lists idle streams"));
            self.cluster.move_roamer(roamer, None);
        }
        self.tell(format_args!("the subscribers go away, and n{node} publishes"));
        self.cluster
            .start_load(node, Load { namespace: self.setup.namespace, ..Load::flat_out(5, 64) });
        self.cluster.run_for(secs(pick(&mut self.roaming.dice, &[0, 4, 35])));
        if self.setup.deploy.is_none() && self.setup.firewalls.is_empty() {
            let new = self.cluster.add(self.setup.spec(self.cluster.len()));
            self.tell(format_args!("they resume on n{new}, which has just started"));
            (0..self.cluster.roamers().len())
                .for_each(|it| self.cluster.move_roamer(it, Some(new)));
        }
        self.recover();
    }

    /// The messages that a roamer still lacks, although a live node has delivered them.
    pub(super) fn unpaid(&self) -> Vec<String> {
        self.losses(|roamer, origin, seq, has_later| {
            let is_subscribed = self.cluster.node_of_roamer(roamer).is_some();
            is_subscribed && !has_later && self.is_held(origin, seq)
        })
    }

    /// The repeats, the messages that were skipped in silence, and the needless gaps.
    pub(super) fn wrong_receipts(&self) -> Vec<String> {
        let mut found = self.losses(|_, _, _, has_later| has_later);
        for (number, roamer) in self.cluster.roamers().iter().enumerate() {
            let (mut next, mut has_strayed) = (BTreeMap::new(), false);
            for receipt @ Receipt { node, what, .. } in roamer.receipts() {
                let wrong = match what {
                    &Received::Message(origin, seq) => (next.insert(origin, seq + 1) > Some(seq))
                        .then(|| format!("message {seq} of n{} again, or late", node_of(origin))),
                    // A node on an island cannot judge a cursor, and the others may not know its own.
                    Received::Gap(Gap { span: None, .. }, peers)
                        if has_strayed || 2 * (peers.len() + 1) <= self.setup.nodes.max(2) =>
                    {
                        has_strayed = true;
                        None
                    }
                    Received::Gap(gap, holders) => self.needless(receipt, gap, holders, &next),
                };
                let at = (receipt.at - Time::ZERO).as_secs_f64();
                found
                    .extend(wrong.map(|it| format!("s{number} got {it}, on n{node} at {at:.3} s")));
            }
        }
        found
    }

    /// A running node on which a subscriber can resume.
    fn roost(&mut self) -> Option<NodeId> {
        let cluster = &self.cluster;
        let is_able = |&node: &NodeId| {
            cluster.engine(node).stack().settings.features.has(Features::RESUMING)
                && !(cluster.is_frozen(node) || cluster.is_leaving(node))
        };
        cluster.alive().filter(is_able).choose(&mut self.roaming.dice)
    }

    fn is_resuming_on(&self) -> bool {
        self.setup.choices.roster && self.setup.outdated.is_empty()
    }

    /// What is wrong with a gap, if anything. `next` has the number after each origin's last message.
    fn needless(
        &self,
        receipt: &Receipt,
        gap: &Gap,
        holders: &[NodeId],
        next: &BTreeMap<PeerId, u64>,
    ) -> Option<String> {
        let settings = &self.setup.stack.settings;
        let is_clear = self.is_resuming_on() && self.roaming.is_at_rest(receipt.at);
        match &gap.span {
            Some(span) if next.get(&span.origin) >= Some(&span.seqs.end) => {
                Some(format!("a gap for messages of n{} that it had", node_of(span.origin)))
            }
            Some(span) if is_clear && !holders.is_empty() => Some(format!(
                "a gap for what nodes {holders:?} retain of n{}",
                node_of(span.origin)
            )),
            // The cursor was not trusted, or the roamer was too slow for its node's retention.
            None if self.is_resuming_on() && settings.retention_bytes > 1 << 20 => {
                // Skewed clocks make the cluster's time jump, which ages a cursor.
                let is_young =
                    receipt.at - self.roaming.started + secs(200) < settings.retention_time;
                // A member whose firewall refuses dials passes for gone while it is out of reach.
                let may_return = !self.roaming.unrest.is_empty()
                    && self.setup.firewalls.iter().any(|it| it.1 == Firewall::Rejects);
                let may_vanish = self.setup.is_routed() && self.may_lose_routed();
                (is_young && !may_return && !may_vanish && self.has_been_one_cluster())
                    .then(|| "a gap without cause".into())
            }
            _ => None,
        }
    }

    /// Whether each process has soon met one that ran before it, so that all share one history.
    fn has_been_one_cluster(&self) -> bool {
        let mut later = self.cluster.histories().iter().skip(self.setup.nodes);
        self.setup.deploy.is_some() || later.next().is_none()
    }

    /// For each roamer and origin, the first message that it lacks with no gap to tell of it, among
    /// those for which `counts(roamer, origin, seq, whether it has a later one)`.
    fn losses(&self, counts: impl Fn(usize, PeerId, u64, bool) -> bool) -> Vec<String> {
        let mut found = Vec::new();
        for (number, roamer) in self.cluster.roamers().iter().enumerate() {
            for (origin, batches) in self.cluster.observer::<Published>().by_origin() {
                let owed = batches.iter().filter(|(at, _)| *at > self.roaming.started);
                let lost =
                    untold(roamer, origin, owed).find(|&(seq, it)| counts(number, origin, seq, it));
                found.extend(lost.map(|(seq, _)| {
                    format!("s{number} lacks message {seq} of n{}, with no gap", node_of(origin))
                }));
            }
        }
        found
    }
}

/// The matching messages among these batches that a roamer neither got nor was told of, each with
/// whether it got a later one.
fn untold<'a>(
    roamer: &'a Roamer,
    origin: PeerId,
    batches: impl Iterator<Item = &'a (Time, Arc<Batch>)>,
) -> impl Iterator<Item = (u64, bool)> {
    let (mut got, mut spans, mut last_vague_gap) = (BTreeSet::new(), Vec::new(), Time::LONG_AGO);
    for Receipt { at, what, .. } in roamer.receipts() {
        match what {
            &Received::Message(from, seq) if from == origin => _ = got.insert(seq),
            Received::Gap(Gap { span: Some(span), .. }, _) if span.origin == origin => {
                spans.push(span.seqs.clone());
            }
            Received::Gap(Gap { span: None, origin: from, .. }, _)
                if from.as_ref().is_none_or(|(from, _)| *from == origin) =>
            {
                last_vague_gap = *at;
            }
            _ => {}
        }
    }
    let untold = batches.filter(move |(at, _)| *at > last_vague_gap);
    let messages = untold.flat_map(|(_, batch)| batch.messages().zip(batch.seq..));
    messages.filter_map(move |((topic, _), seq)| {
        let is_known = got.contains(&seq) || spans.iter().any(|seqs| seqs.contains(&seq));
        (roamer.pattern().matches(topic) && !is_known).then(|| (seq, got.last() > Some(&seq)))
    })
}

impl Observer for Published {
    fn on_event(&mut self, at: Time, _: NodeId, channel: Channel, event: &Event) {
        if let (Event::Published(batch), true) = (event, channel.carries_topics()) {
            self.0.entry(batch.origin).or_default().push((at, batch.clone()));
        }
    }
}
