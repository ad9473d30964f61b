//! What a scenario has scheduled: the senders' starts, and the events.

use std::collections::BTreeMap;

use rand::seq::{IndexedRandom, SliceRandom};
use rumorwire_core::Time;

use crate::queue::TICK;
use crate::scenario::{Action, Event, Scenario};
use crate::{Cluster, Load, NodeId, NodeSpec};

/// How many members a node that joins during the run knows of.
const SEEDS: usize = 3;

pub struct Agenda<'a> {
    /// By their time, and the order in which they were added.
    steps: BTreeMap<(Time, usize), Step<'a>>,
    added: usize,
    /// Sorted.
    senders: Vec<NodeId>,
    zones: u16,
}

enum Step<'a> {
    Send(NodeId, Load),
    /// An event, and how many more times it happens after this.
    Happen(&'a Event, u32),
    Thaw(Vec<NodeId>),
    Reunite(Vec<NodeId>),
}

impl<'a> Agenda<'a> {
    /// The senders take turns, evenly spaced over the interval.
    pub fn new(
        scenario: &Scenario,
        events: &'a [Event],
        senders: &[NodeId],
        messages: u64,
        start: Time,
    ) -> Self {
        let mut agenda = Self {
            steps: BTreeMap::new(),
            added: 0,
            senders: senders.into(),
            zones: scenario.zones,
        };
        agenda.senders.sort_unstable();
        for event in events {
            agenda.add(start + event.at, Step::Happen(event, event.times - 1));
        }
        for (turn, &sender) in (0..messages).zip(senders) {
            let count = (messages - turn).div_ceil(senders.len() as u64);
            let load = Load::paced(count, scenario.payload_bytes, scenario.interval);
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
    pub fn carry_out(&mut self, cluster: &mut Cluster) -> bool {
        let is_due = |next: Option<Time>, now: Time| next.is_some_and(|at| at - now < TICK);
        let has_work = is_due(self.next(), cluster.now());
        while is_due(self.next(), cluster.now())
            && let Some(((at, _), step)) = self.steps.pop_first()
        {
            match step {
                Step::Send(sender, load) => cluster.start_load(sender, load),
                Step::Happen(event, again) => {
                    self.happen(event, cluster);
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

    fn happen(&mut self, event: &Event, cluster: &mut Cluster) {
        let in_zone =
            |&node: &NodeId| event.zone.is_none_or(|it| it == cluster.zone(node).unwrap_or(0));
        let mut nodes: Vec<NodeId> = cluster.alive().filter(in_zone).collect();
        let count = event.amount.of(nodes.len());
        if !matches!(event.action, Action::Freeze | Action::Partition) {
            nodes.retain(|node| self.senders.binary_search(node).is_err());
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
            let zone = zone.unwrap_or((cluster.len() % usize::from(self.zones)) as u16);
            let zone = (self.zones > 1).then_some(zone);
            cluster.add(NodeSpec { seeds, zone, ..NodeSpec::default() });
        }
    }

    fn add(&mut self, at: Time, step: Step<'a>) {
        self.added += 1;
        self.steps.insert((at, self.added), step);
    }
}
