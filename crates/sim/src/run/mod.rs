//! Runs a scenario: builds the overlay, warms it up, and measures the messages.

mod agenda;
mod audience;
mod meter;
mod report;
mod subscribers;

use std::time::Duration;

use rand::RngExt;
use rand::seq::SliceRandom;
use rumorwire_core::{Time, micros};

use self::agenda::Agenda;
use self::meter::{Meter, Tally};
pub use self::report::{Latency, Report, Share};
use self::subscribers::Subscribers;
use crate::promises::Audit;
use crate::scenario::{Scenario, ScenarioError};
use crate::{Cluster, Network, NodeId, NodeSpec, first_processes, millis, secs};

/// While the overlay is built, nodes join in waves, with one joiner for every this many members.
const MEMBERS_PER_JOINER: usize = 50;
/// While the overlay is built, timers are rounded up to a membership cycle divided by this.
const GRAINS_PER_CYCLE: u32 = 300;
/// How often a run checks whether it is over.
const SLICE: Duration = millis(50);
/// A run counts as settled once no message has moved for this many cycles.
const QUIET_ROUNDS: u32 = 35;
/// The time that the first subscribers get to find each other.
const LANE_UPKEEP: Duration = secs(3);
/// The limit of each node's table of subscriptions, which no run reaches.
const TABLE_BYTES: u64 = 1 << 30;

/// A callback that gets the name of a run's present step, and the fraction of it that is done.
pub type OnProgress<'a> = &'a mut dyn FnMut(&'static str, f64);

/// A scenario whose overlay is built.
pub struct Run<'a> {
    /// Its nodes.
    pub cluster: Cluster,
    scenario: &'a Scenario,
    /// All nodes in random order. Senders are taken from its start, and crashes from its end.
    order: Vec<NodeId>,
    subscribers: Subscribers,
}

/// Runs a scenario from start to end.
pub fn run(scenario: &Scenario) -> Result<Report, ScenarioError> {
    Ok(Run::build(scenario, &mut |_, _| {})?.measure(&mut |_, _| {}))
}

impl<'a> Run<'a> {
    /// Joins the nodes, and runs the cycles of membership upkeep.
    pub fn build(scenario: &'a Scenario, progress: OnProgress) -> Result<Self, ScenarioError> {
        scenario.validate()?;
        let stack = scenario.stack(&first_processes(scenario.seed, scenario.nodes))?;
        let mut cluster = Cluster::unobserved(scenario.seed, stack);
        if scenario.subscribers.is_some() {
            cluster.on_boot(|_, engine| engine.add_namespaces(TABLE_BYTES));
        }
        let mut order: Vec<NodeId> = (0..scenario.nodes).collect();
        order.shuffle(cluster.rng());
        let lockstep = scenario.lockstep.then(|| scenario.period());
        *cluster.network() = Network { lockstep, ..Network::lockstep(Duration::ZERO) };
        cluster.build_overlay(scenario.membership_period() / GRAINS_PER_CYCLE, |cluster| {
            join_all(cluster, scenario, progress);
            let tenths = u64::from(scenario.cycles) * 10;
            for tenth in 0..tenths {
                progress("upkeep", tenth as f64 / tenths as f64);
                cluster.run_for(scenario.membership_period() / 10);
            }
        });
        let subscribers = subscribe_first(&mut cluster, scenario, &order);

        let network = cluster.network();
        if scenario.lockstep {
            (network.drop, network.loss) = (scenario.network.drop, scenario.network.loss);
            // Messages start just after a cycle, so that the next one counts as their cycle 1.
            let since_cycle_us = micros(cluster.now() - Time::ZERO) % micros(scenario.period());
            let to_next = scenario.period() - Duration::from_micros(since_cycle_us);
            cluster.run_for(to_next + scenario.period() / 100);
        } else {
            *network = scenario.network.clone();
        }
        Ok(Self { cluster, scenario, order, subscribers })
    }

    /// The nodes that send.
    pub fn senders(&self) -> &[NodeId] {
        &self.order[..self.scenario.senders]
    }

    /// When each node subscribed (`true`) or unsubscribed, if the scenario has subscribers.
    pub fn subscriptions(&self) -> Option<&[(Time, NodeId, bool)]> {
        self.scenario.subscribers.map(|_| self.subscribers.changes())
    }

    /// Sends the warm-up, crashes nodes, and sends the measured messages until none is spreading.
    pub fn measure(&mut self, progress: OnProgress) -> Report {
        let scenario = self.scenario;
        if scenario.subscribers.is_none() {
            self.cluster.observe(Audit::of(self.cluster.len()));
        }
        let is_warm = scenario.warmup == 0 || self.spread(false, progress).1;
        for &node in self.order.iter().rev().take(scenario.crashing()) {
            self.cluster.kill(node);
        }
        let (sent, has_settled) = self.spread(true, progress);
        progress("measuring the overlay", 1.0);
        let meter = self.cluster.observer::<Meter>();
        meter.report(&self.cluster, scenario, sent, is_warm && has_settled)
    }

    /// Sends messages, and waits until they have settled. Returns their traffic, which leaves out
    /// the final wait for silence, and whether they did settle.
    fn spread(&mut self, is_measured: bool, progress: OnProgress) -> (Tally, bool) {
        let (scenario, senders) = (self.scenario, self.senders().to_vec());
        let cluster = &mut self.cluster;
        let mut agenda = Agenda::new(scenario, &senders, is_measured, cluster.now());
        let warmup = cluster.take_observer::<Meter>();
        let first_seqs = warmup.map_or(vec![0; senders.len()], |meter| meter.next_seqs());
        let messages = if is_measured { scenario.messages } else { scenario.warmup };
        let mut meter = Meter::new(cluster, &senders, first_seqs, messages);
        if scenario.subscribers.is_some() {
            meter.route_to(&self.subscribers);
        }
        cluster.observe(meter);

        let quiet = scenario.period().max(secs(1)) * QUIET_ROUNDS;
        let timeout = scenario.timeout.unwrap_or(20 * quiet);
        let (mut last_step, mut last_busy) = (cluster.now(), cluster.now());
        let mut counted = cluster.observer::<Meter>().sent();
        let slice = if scenario.lockstep { scenario.period() / 2 } else { SLICE };
        loop {
            if agenda.carry_out(cluster, &mut self.subscribers) {
                last_step = cluster.now();
            }
            let slice_start = cluster.now();
            cluster.run_for(agenda.next().map_or(slice, |next| slice.min(next - slice_start)));

            let (meter, now) = (cluster.observer::<Meter>(), cluster.now());
            progress(if is_measured { "sending" } else { "warming up" }, meter.share_delivered());
            let is_spreading = |node| cluster.engine(node).broadcasts().any(|it| it.is_spreading());
            let is_busy = agenda.next().is_some()
                || !cluster.is_load_done()
                || meter.has_sent_payloads_since(counted)
                || meter.last_delivery() >= slice_start
                || cluster.is_carrying_payloads()
                || cluster.alive().filter(|&node| !cluster.is_frozen(node)).any(is_spreading);
            // The meter expects nothing of nodes that joined during the run, so the audit is asked.
            let is_none_owed = || {
                cluster.len() == scenario.nodes
                    || cluster.violations(cluster.stack().promises(), |_, _| true).is_empty()
            };
            if is_busy {
                (last_busy, counted) = (now, meter.sent());
                let last_news = meter.last_delivery().max(last_step);
                if agenda.next().is_none() && now - last_news > timeout + scenario.interval {
                    break (counted, false);
                }
            } else if meter.is_complete() && is_none_owed() || now - last_busy > quiet {
                break (counted, true);
            }
        }
    }
}

/// Has the scenario's subscribers subscribe, under an audit of their lane. They are random nodes,
/// and senders only if the others are too few.
fn subscribe_first(cluster: &mut Cluster, scenario: &Scenario, order: &[NodeId]) -> Subscribers {
    let mut subscribers = Subscribers::default();
    let Some(amount) = scenario.subscribers else { return subscribers };
    cluster.observe(Audit::of_route(Subscribers::channel(), cluster.len()));
    let mut nodes = order.to_vec();
    nodes[scenario.senders..].shuffle(cluster.rng());
    for &node in nodes.iter().rev().take(amount.of(scenario.nodes)) {
        subscribers.change(node, true, cluster);
        cluster.run_for(millis(1));
    }
    cluster.run_for(LANE_UPKEEP);
    subscribers
}

/// Adds the nodes. Each joins through a random member, so quickly that joins seldom overlap.
fn join_all(cluster: &mut Cluster, scenario: &Scenario, progress: OnProgress) {
    while cluster.len() < scenario.nodes {
        let members = cluster.len();
        progress("joining", members as f64 / scenario.nodes as f64);
        for node in members..scenario.nodes.min(members + 1 + members / MEMBERS_PER_JOINER) {
            cluster.add(NodeSpec { zone: scenario.zone_of(node), ..NodeSpec::default() });
            if members > 0 {
                let contact = cluster.rng().random_range(..members);
                let contact = cluster.process(contact);
                cluster.with(node, |engine, host| engine.join(contact, host));
            }
        }
        cluster.run_for(millis(20));
    }
    cluster.run_for(secs(3));
}
