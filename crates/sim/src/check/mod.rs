//! Looks for bugs: each seed picks a cluster, a load and faults, and must end with every promise
//! of the broadcast, the roster, the store and resuming kept. Every other seed then does the same with a
//! deploy in place of the faults. Most have one more trial: with subscriptions and older nodes, with
//! routes, with nodes that only dial out, with slow subscribers, with a thin link, or with large
//! values. Every fourth has a last one with queries. In any trial, the nodes may be in several zones.

mod deploy;
mod dial_only;
mod drills;
mod large_values;
mod namespaces;
mod queries;
mod roamers;
mod routes;
mod setup;
mod slow_readers;
mod steps;
mod thin_links;
mod verdict;
mod zones;

use std::collections::BTreeSet;
use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rumorwire_core::{Rng, Time, mix};

use self::deploy::Operator;
use self::roamers::Roaming;
use self::routes::Stay;
use self::setup::Setup;
use self::steps::Fault;
use crate::queries::Fleet;
use crate::store::Stores;
use crate::subscriptions::Tables;
use crate::{Audit, Cluster, NodeId, Tellings, millis, secs};

/// How long a healed cluster has to put everything right. A node may redial only once a minute.
const RECOVERY: Duration = secs(240);

/// How one seed went.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Outcome {
    /// What was set up and what happened, step by step.
    pub story: Vec<String>,
    /// The broken promises. The seed passes if there are none.
    pub violations: Vec<String>,
}

struct Trial<'a> {
    cluster: Cluster,
    /// Separate from the cluster's random source, so that changing a protocol keeps a seed's steps.
    dice: Rng,
    setup: Setup,
    stores: Option<Stores>,
    tables: Option<Tables>,
    roaming: Roaming,
    fleet: Fleet,
    /// The subscriptions to a routed lane, past and present.
    stays: Vec<Stay>,
    /// The machines that a fault has affected.
    touched: BTreeSet<NodeId>,
    writers: BTreeSet<NodeId>,
    outcome: &'a mut Outcome,
}

/// Runs one seed. A panic counts as a violation, and a broken invariant causes one.
pub fn check(seed: u64) -> Outcome {
    let mut outcome = Outcome::default();
    let trials = || {
        Trial::new(seed, Setup::draw, &mut outcome).run();
        if seed % 2 == 1 && outcome.violations.is_empty() {
            Trial::new(mix(seed), Setup::draw_deploy, &mut outcome).run();
        }
        match seed % 16 {
            _ if !outcome.violations.is_empty() => {}
            4 => Trial::new(mix(seed), Setup::draw_slow_readers, &mut outcome).run_slow_readers(),
            0 | 8 => Trial::new(mix(seed), Setup::draw_thin_link, &mut outcome).run_thin_link(),
            2 | 6 | 10 | 14 => Trial::new(mix(seed), Setup::draw_dial_only, &mut outcome).run(),
            12 => Trial::new(mix(seed), Setup::draw_large_values, &mut outcome).run_large_values(),
            1 | 5 | 9 | 13 => Trial::new(!mix(seed), Setup::draw_namespaces, &mut outcome).run(),
            3 | 11 => Trial::new(!mix(seed), Setup::draw_routes, &mut outcome).run(),
            _ => Trial::new(!mix(seed), Setup::draw_routed_deploy, &mut outcome).run(),
        }
        if seed.is_multiple_of(4) && outcome.violations.is_empty() {
            Trial::new(!mix(seed), Setup::draw_queries, &mut outcome).run();
        }
    };
    if let Err(panic) = catch_unwind(AssertUnwindSafe(trials)) {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no reason given");
        outcome.violations.push(format!("panic: {text}"));
    }
    outcome
}

impl<'a> Trial<'a> {
    fn new(seed: u64, draw: fn(&mut Rng) -> Setup, outcome: &'a mut Outcome) -> Self {
        let mut dice = Rng::seed_from_u64(!seed);
        let setup = draw(&mut dice).zoned(seed);
        let mut cluster = Cluster::recorded(seed, setup.stack.clone());
        cluster.observe(Audit::in_namespace(setup.namespace));
        cluster.observe(Tellings::new(setup.store.unwrap_or_default().tombstone_time));
        let tables = setup.table_bytes.map(|bytes| Tables::new(&mut cluster, bytes));
        let roaming = Roaming::new(&mut cluster);
        outcome.story.push(setup.to_string());
        let has_disks = setup.deploy.as_ref().is_none_or(|plan| plan.has_disks);
        let stores = setup.store.map(if has_disks { Stores::new } else { Stores::in_memory });
        let (fleet, stays, touched, writers) = Default::default();
        Self {
            cluster,
            dice,
            setup,
            stores,
            tables,
            roaming,
            fleet,
            stays,
            touched,
            writers,
            outcome,
        }
    }

    fn run(mut self) {
        self.raise_firewalls();
        self.watch_borders();
        match self.setup.deploy.clone() {
            Some(plan) => {
                *self.cluster.network() = self.setup.network.clone();
                let violation = Operator::new(&mut self, plan).deploy().err();
                self.outcome.violations.extend(violation);
            }
            None => self.suffer_faults(),
        }
        self.recover();
        if self.setup.deploy.is_some() {
            self.check_none_was_ahead();
        }
        self.check_suspicions();
        self.cluster.cancel_crashes();
        if self.outcome.violations.is_empty() {
            self.drill_roamers();
        }
        if self.setup.is_routed() && self.outcome.violations.is_empty() {
            self.drill_route();
        }
        if self.outcome.violations.is_empty() {
            self.drill_zones();
        }
        if self.setup.has_queries && self.outcome.violations.is_empty() {
            self.drill_queries();
        }
        if self.setup.has_drills && self.outcome.violations.is_empty() {
            self.drill();
        }
        self.outcome.violations.extend(self.unsafe_history());
    }

    /// Starts the nodes, and then gives them the seed's network.
    fn assemble(&mut self) {
        for node in 0..self.setup.nodes {
            self.cluster.add(self.setup.spec(node));
            self.pass(self.setup.join_pause);
        }
        // Let the members meet before any fault: a node cannot verify the failure of a stranger.
        self.pass(secs(2));
        *self.cluster.network() = self.setup.network.clone();
    }

    fn suffer_faults(&mut self) {
        self.assemble();
        self.start_roamers();
        for _ in 0..self.setup.steps {
            self.work();
            self.disturb();
            let longest_ms = [20, 500, 3000, 12_000][self.dice.random_range(0..4)];
            let pause = millis(self.dice.random_range(0..longest_ms));
            self.pass(pause);
        }
    }

    /// Ends every fault, and waits until nothing is left to put right.
    fn recover(&mut self) {
        self.tell("all faults end");
        self.roaming.stop_hopping();
        self.note_unrest();
        self.cluster.heal();
        self.cluster.network().loss = 0.0;
        (0..self.cluster.len()).for_each(|node| self.cluster.thaw(node));
        self.pass(Duration::ZERO);
        let (deadline, mut pause) = (self.cluster.now() + RECOVERY, millis(500));
        loop {
            for node in 0..self.cluster.len() {
                if self.is_needed(node) && !self.cluster.is_alive(node) {
                    self.tell(format_args!("n{node} restarts"));
                    self.cluster.restart(node);
                }
            }
            self.pass(pause);
            pause = (pause + pause / 2).min(secs(10));
            let lacking = self.lacking();
            if lacking.is_empty() && !self.cluster.alive().any(|it| self.cluster.is_leaving(it)) {
                return self.tell("all is well");
            }
            if self.cluster.now() >= deadline {
                return self.outcome.violations.extend(lacking);
            }
        }
    }

    /// Whether a dead node must restart: node 0 is everyone's seed, a writer's disk may hold the
    /// only copy of a write, and any disk may hold a dormant tombstone. After a deploy, none must.
    fn is_needed(&self, node: NodeId) -> bool {
        let can_be_dormant = self.setup.store.is_some_and(|it| it.tombstone_time < RECOVERY);
        self.setup.deploy.is_none() && (node == 0 || self.writers.contains(&node) || can_be_dormant)
    }

    /// Lets time pass, and then makes the checks that cannot be made later from the histories.
    fn pass(&mut self, duration: Duration) {
        self.tend();
        self.fleet.run_for(&mut self.cluster, duration);
        self.tend();
        if self.outcome.violations.is_empty() {
            let setbacks = self.stores.as_mut().map(|it| it.setbacks(&self.cluster));
            self.outcome.violations = [self.overgrown(), setbacks.unwrap_or_default()].concat();
        }
    }

    fn tend(&mut self) {
        self.stores.iter_mut().for_each(|stores| stores.tend(&mut self.cluster));
        self.roam();
    }

    /// Notes that paths or freezes may change now, if this seed has such faults.
    fn note_unrest(&mut self) {
        let is_unrest = |it: &Fault| matches!(it, Fault::Partition | Fault::Block | Fault::Freeze);
        if self.setup.faults.iter().any(is_unrest) {
            self.roaming.note_unrest(self.cluster.now());
        }
    }

    fn require(&mut self, holds: bool, otherwise: impl Display) {
        self.outcome.violations.extend((!holds).then(|| otherwise.to_string()));
    }

    fn tell(&mut self, what: impl Display) {
        let seconds = (self.cluster.now() - Time::ZERO).as_secs_f64();
        self.outcome.story.push(format!("{seconds:8.3} s  {what}"));
    }
}
