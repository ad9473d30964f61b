//! The papers' figures and laws, beside what the production code does in the simulator.
//!
//! The published values are only ever printed: nothing that runs depends on them.

mod anti_entropy;
mod costs;
mod heartbeat;
mod overlays;
mod plumtree;
mod rumors;

use crate::compare::for_seeds;
use crate::page::{Point, Section};
use crate::{Audit, Cluster, Report, Run, Scenario, Workers, secs};

/// An experiment, by its name on the command line.
pub type Experiment = (&'static str, fn(Lab) -> Section);

/// Every experiment.
pub const EXPERIMENTS: &[Experiment] = &[
    ("rumors", rumors::tables),
    ("overlays", overlays::properties),
    ("mass-failure", overlays::mass_failure),
    ("plumtree", plumtree::figures),
    ("heartbeat", heartbeat::figures),
    ("anti-entropy", anti_entropy::laws),
    ("rumor-laws", rumors::laws),
    ("spatial", anti_entropy::spatial),
    ("gossip", costs::gossip),
    ("lazy-reliable", costs::lazy_reliable),
];

/// What an experiment is run with.
#[derive(Clone, Copy)]
pub struct Lab<'a> {
    /// Whether to use smaller clusters and fewer runs than the papers did.
    pub is_quick: bool,
    /// The first seed.
    pub seed: u64,
    /// The threads.
    pub workers: Workers<'a>,
}

impl Lab<'_> {
    /// Chooses a value by whether the run is full or quick.
    fn pick<T>(self, full: T, quick: T) -> T {
        if self.is_quick { quick } else { full }
    }

    /// A scenario in synchronous cycles, with one message.
    fn scenario(self, nodes: usize, membership: &str, protocol: &str, set: &str) -> Scenario {
        let scenario = Scenario::of(nodes, membership, protocol, set);
        Scenario {
            lockstep: true,
            cycles: 0,
            messages: 1,
            payload_bytes: 8,
            seed: self.seed,
            ..scenario
        }
    }

    /// Each scenario's reports, one for each seed.
    fn run(self, scenarios: &[Scenario], seeds: u64) -> Vec<Vec<Report>> {
        self.study(scenarios, |_| seeds, |run| run.measure(&mut |_, _| {}))
    }

    /// What `study` finds in each scenario once its overlay is built, for each of its seeds.
    fn study<T: Send>(
        self,
        scenarios: &[Scenario],
        seeds: impl Fn(&Scenario) -> u64,
        study: impl Fn(&mut Run) -> T + Sync,
    ) -> Vec<Vec<T>> {
        for_seeds(scenarios, seeds, self.workers, |scenario| {
            study(&mut Run::build(scenario, &mut |_, _| {}).expect("the experiments are valid"))
        })
    }
}

/// The scenario with this many senders, which publish one message each, a second apart.
fn changing_senders(senders: usize, scenario: Scenario) -> Scenario {
    Scenario { senders, messages: senders as u64, interval: secs(senders as u64), ..scenario }
}

fn point(x: f64, reports: &[Report], read: impl Fn(&Report) -> f64) -> Point {
    Point::of(x, reports.iter().map(read))
}

fn mean(reports: &[Report], read: impl Fn(&Report) -> f64) -> f64 {
    point(0.0, reports, read).y
}

/// Points of the function `law` between `from` and `to`, spaced to suit linear and log axes.
fn curve(from: f64, to: f64, law: impl Fn(f64) -> f64) -> Vec<Point> {
    let at = |step: u8| match f64::from(step) / 60.0 {
        part if from > 0.0 => from * (to / from).powf(part),
        part => from + (to - from) * part,
    };
    (0..=60).map(at).map(|x| Point::new(x, law(x))).collect()
}

/// Publishes one message from the first node, and starts to audit its deliveries.
fn publish_one(cluster: &mut Cluster) {
    cluster.observe(Audit::of(cluster.len()));
    cluster.publish(0, b"t", b"news").expect("nothing holds back a first message");
}

/// The share of the nodes that lack the message of [`publish_one`].
fn lacking(cluster: &Cluster) -> f64 {
    let holders = cluster.observer::<Audit>().holders(cluster.process(0), 0).count_ones(..);
    1.0 - holders as f64 / cluster.len() as f64
}
