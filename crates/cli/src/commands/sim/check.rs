//! `rumorwire sim check`.

use anyhow::{Result, ensure};
use rumorwire_sim::check::check;

use super::host::Threads;
use crate::output;

const MEMORY_BYTES: f64 = 50e6;
/// How many failed seeds are listed.
const MOST_LISTED: usize = 10;

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  rumorwire sim check --seeds 100000
  rumorwire sim check --seed 59")]
pub struct Args {
    /// How many random trials to run, each from its own seed [default: 1000, or 1 with --seed]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=10_000_000))]
    seeds: Option<u64>,
    /// The random seed of the first trial. A single trial prints its steps [default: 0]
    #[arg(long, value_name = "X")]
    seed: Option<u64>,
    #[command(flatten)]
    threads: Threads,
}

pub fn run(args: &Args) -> Result<()> {
    let count = args.seeds.unwrap_or(if args.seed.is_some() { 1 } else { 1000 });
    let seeds: Vec<u64> = (0..count).map(|it| args.seed.unwrap_or(0).wrapping_add(it)).collect();
    let outcomes = args.threads.work("checking", MEMORY_BYTES, |workers| {
        workers.map(&seeds, |&seed| {
            let outcome = check(seed);
            (if count == 1 { outcome.story } else { Vec::new() }, outcome.violations)
        })
    })?;
    outcomes[0].0.iter().try_for_each(output::line)?;

    let failed = seeds.iter().zip(&outcomes).filter(|(_, (_, violations))| !violations.is_empty());
    for (seed, (_, violations)) in failed.clone().take(MOST_LISTED) {
        output::line(format_args!(
            "seed {seed} failed; replay: rumorwire sim check --seed {seed}"
        ))?;
        for violation in violations.iter().take(if count == 1 { usize::MAX } else { 3 }) {
            output::line(format_args!("    {violation}"))?;
        }
    }
    let failures = failed.count();
    ensure!(failures == 0, "{failures} of {count} seeds failed");
    output::line(format_args!("{count} of {count} seeds passed"))
}
