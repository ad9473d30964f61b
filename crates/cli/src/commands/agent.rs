//! `rumorwire agent`

use std::num::NonZero;
use std::time::Duration;

use anyhow::Result;
use clap::ArgMatches;
use rumorwire_agent::Running;
use rumorwire_agent::settings::{self, LogFormat, Secrets, Usage};
use tracing::Level;

use crate::{log, memory, output, process};

pub const EXAMPLES: &str = "\
Each flag is also an environment variable (--key-file is RUMORWIRE_KEY_FILE) and a setting in the
--config file. A flag overrides a variable, which overrides the file.

Examples:
  rumorwire agent
  rumorwire agent --bind 7470 --resp 7471 --http 7472 --join 127.0.0.1
  rumorwire agent --bind 0.0.0.0 --key-file cluster.key --join seed.internal";

/// The most worker threads. A single one serves subscribers more slowly than Redis does, and more
/// than two would only queue for the node's lock.
const MAX_THREADS: usize = 2;
/// How long an exit waits for standard output to take the line of addresses.
const PRINTING_TIME: Duration = Duration::from_millis(250);

pub fn run(flags: &ArgMatches) -> Result<()> {
    let settings = settings::resolve(flags).map_err(|error| Usage(format!("{error:#}")));
    match &settings {
        Ok(settings) => log::start(settings.log_format, settings.log_level)?,
        Err(_) => log::start(LogFormat::Text, Level::ERROR)?,
    }
    let settings = settings?;
    settings::warn_of_misspelled_variables();
    let threads = std::thread::available_parallelism().map_or(1, NonZero::get).min(MAX_THREADS);
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let runtime = memory::thrifty_runtime(runtime.worker_threads(threads).enable_all())?;
    let outcome = runtime.block_on(async {
        let interrupt = process::interrupt()?;
        let running =
            Running::start(&settings, Secrets::load(&settings)?, log::dropped_lines).await?;
        // The agent keeps running even if standard output is closed, or is not read.
        let addresses = running.addresses().clone();
        let printed = output::aside(move || output::print_json(&addresses));
        // Never drop the node: freeing a large store would delay the process's exit by seconds.
        std::mem::forget(running.node().clone());
        let outcome = running.until(interrupt).await;
        let _ = tokio::time::timeout(PRINTING_TIME, printed).await;
        outcome
    });
    runtime.shutdown_background();
    match (outcome, settings.log_format) {
        (Err(error), LogFormat::Json) => {
            tracing::error!("{error:#}");
            Err(error.context(output::Reported))
        }
        (outcome, _) => outcome,
    }
}
