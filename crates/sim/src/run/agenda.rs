//! What a scenario has scheduled: the senders' starts, and the events.

use std::collections::{BTreeMap, BTreeSet};

use rand::seq::{IndexedRandom, SliceRandom};
use rumorwire_core::Time;

use super::subscribers::Subscribers;
use crate::queue::TICK;
use crate::scenario::{Action, Event, Scenario, TOPIC};
use crate::{Cluster, Load, NodeId, NodeSpec};

/// How many members a node that joins during the run knows of.
const SEEDS: usize = 3;

pub struct Agenda<'a> {
    scenario: &'a Scenario,
    /// Keyed by when each step is due, and then by the order in which the steps were added.
    steps: BTreeMap<(Time, usize), Step<'a>>,
    added: usize,
    /// The senders, which are never stopped, and never change their subscriptions.
    spared: BTreeSet<NodeId>,
}

enum Step<'a> {
    Send(NodeId, Load),
    /// An event, and how many more times it happens after this.
    Happen(&'a Event, u32),
    Thaw(Vec<NodeId>),
    Reunite(Vec<NodeId>),
}

impl<'a> Agenda<'a> {
    /// Schedules the measured messages or the warm-up. Senders start spread over one interval.
    pub fn new(scenario: &'a Scenario, senders: &[NodeId], is_measured: bool, start: Time) -> Self {
        let spared = senders.iter().copied().collect();
        let mut agenda = Self { scenario, steps: BTreeMap::new(), added: 0, spared };
        for event in scenario.events.iter().filter(|_| is_measured) {
            agenda.add(start + event.at, Step::Happen(event, event.times - 1));
        }
        let messages = if is_measured { scenario.messages } else { scenario.warmup };
        for (turn, &sender) in (0..messages).zip(senders) {
            let count = (messages - turn).div_ceil(senders.len() as u64);
            let load = Load::paced(count, scenario.payload_bytes, scenario.interval).on(TOPIC);
            let phase = scenario.interval / senders.len() as u32 * turn as u32;
            agenda.add(start + phase, Step::Send(sender, load));
        }
        agenda
    }

    /// When the next step is due.
    pub fn next(&self) -> Option<Time> {
        self.steps.keys().next().map(|&(at, _)| at)
    }

    /// Carries out what is due in this tick, and says whether there was anything.
    pub fn carry_out(&mut self, cluster: &mut Cluster, subscribers: &mut Subscribers) -> bool {
        let is_due = |next: Option<Time>, now: Time| next.is_some_and(|at| at - now < TICK);
        let has_work = is_due(self.next(), cluster.now());
        while is_due(self.next(), cluster.now())
            && let Some(((at, _), step)) = self.steps.pop_first()
        {
            match step {
                Step::Send(sender, load) => cluster.start_load(sender, load),
                Step::Happen(event, again) => {
                    self.happen(event, cluster, subscribers);
                    if again > 0 {
                        self.add(at + event.every, Step::Happen(event, again - 1));
                    }
                }
                Step::Thaw(nodes) => nodes.into_iter().for_each(|node| cluster.thaw(node)),
                Step::Reunite(nodes) => cluster.reunite(nodes),
            }
        }
        has_work
    }

    fn happen(&mut self, event: &Event, cluster: &mut Cluster, subscribers: &mut Subscribers) {
        let in_zone =
            |&node: &NodeId| event.zone.is_none_or(|it| it == cluster.zone(node).unwrap_or(0));
        let mut nodes: Vec<NodeId> = cluster.alive().filter(in_zone).collect();
        let count = event.amount.of(nodes.len());
        if !matches!(event.action, Action::Freeze | Action::Partition) {
            nodes.retain(|node| !self.spared.contains(node));
        }
        let opens = event.action == Action::Subscribe;
        if opens || event.action == Action::Unsubscribe {
            nodes.retain(|&node| subscribers.contains(node) != opens && !cluster.is_frozen(node));
        }
        nodes.shuffle(cluster.rng());
        nodes.truncate(count);

        let mut each = |fault: fn(&mut Cluster, NodeId)| {
            nodes.iter().for_each(|&node| fault(cluster, node));
        };
        match event.action {
            Action::Crash | Action::Churn => each(Cluster::kill),
            Action::Vanish => each(Cluster::vanish),
            Action::Leave => each(Cluster::leave),
            Action::Freeze => each(Cluster::freeze),
            Action::Partition => cluster.partition(nodes.iter().copied()),
            Action::Subscribe | Action::Unsubscribe => {
                nodes.iter().for_each(|&node| subscribers.change(node, opens, cluster));
            }
            Action::Join => {}
        }
        match (event.action, event.lasts.map(|lasts| cluster.now() + lasts)) {
            (Action::Join, _) => self.join(count, event.zone, cluster),
            (Action::Churn, _) => self.join(nodes.len(), event.zone, cluster),
            (Action::Freeze, Some(end)) => self.add(end, Step::Thaw(nodes)),
            (Action::Partition, Some(end)) => self.add(end, Step::Reunite(nodes)),
            _ => {}
        }
    }

    fn join(&self, count: usize, zone: Option<u16>, cluster: &mut Cluster) {
        let members: Vec<NodeId> = cluster.alive().collect();
        for _ in 0..count {
            let seeds = members.sample(cluster.rng(), SEEDS).copied().collect();
            let zone = self.scenario.zone_of(cluster.len()).map(|dealt| zone.unwrap_or(dealt));
            cluster.add(NodeSpec { seeds, zone, ..NodeSpec::default() });
        }
    }

    fn add(&mut self, at: Time, step: Step<'a>) {
        self.added += 1;
        self.steps.insert((at, self.added), step);
    }
}
