//! `rumorwire agent`

use std::num::NonZero;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use clap::ArgMatches;
use rumorwire_agent::settings::{self, LogFormat, Secrets, Settings, Usage};
use rumorwire_agent::{Process, Running};
use tokio::select;
use tokio::signal::unix::{SignalKind, signal};
use tracing::Level;

use crate::{log, memory, output, process};

pub const EXAMPLES: &str = "\
Each flag is also an environment variable (--key-file is RUMORWIRE_KEY_FILE) and a setting in the
--config file. A flag overrides a variable, which overrides the file.

SIGHUP, or `rumorwire reload`, reads the certificate, passwords, users, tags, seeds and log level
again.

Examples:
  rumorwire agent
  rumorwire agent --bind 7470 --resp 7471 --http 7472 --join 127.0.0.1
  rumorwire agent --bind 0.0.0.0 --key-file cluster.key --join seed.internal
  rumorwire agent --config agent.toml --check";

/// The worker threads by default. A second serves many busy clients faster, and more than two
/// mostly queue for the node's lock.
const DEFAULT_THREADS: usize = 2;
/// How long an exit waits for standard output to take the line of addresses.
const PRINTING_TIME: Duration = Duration::from_millis(250);

#[derive(clap::Args)]
pub struct Args {
    /// Read all settings and files, say what is wrong, and exit. It takes none of the ports, so it
    /// can run beside the agent
    #[arg(long)]
    check: bool,
    #[command(flatten)]
    settings: Settings,
}

/// `flags` is the command line that `args` came from, which tells given flags from defaults.
pub fn run(args: &Args, flags: &ArgMatches) -> Result<()> {
    let settings = settings::resolve(flags).map_err(|error| Usage(format!("{error:#}")));
    match &settings {
        Ok(settings) => log::start(settings.log_format, settings.log_level)?,
        Err(_) => log::start(LogFormat::Text, Level::ERROR)?,
    }
    let settings = settings?;
    settings::warn_of_misspelled_variables();
    if args.check {
        rumorwire_agent::check(&settings)?;
        return output::line("the settings are valid");
    }
    let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
    let threads = settings.threads.map_or(cores.min(DEFAULT_THREADS), usize::from);
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let runtime = memory::thrifty_runtime(runtime.worker_threads(threads).enable_all())?;
    let outcome = runtime.block_on(async {
        let (interrupt, mut hangups) = (process::interrupt()?, signal(SignalKind::hangup())?);
        let flags = flags.clone();
        let process = this_process(move || settings::resolve(&flags));
        let running = Running::start(&settings, Secrets::load(&settings)?, process).await?;
        let reload = running.reloader();
        let reloading = async move {
            while hangups.recv().await.is_some() {
                reload().await;
            }
        };
        // The agent keeps running even if standard output is closed, or is not read.
        let addresses = running.addresses().clone();
        let printed = output::aside(move || output::print_json(&addresses));
        // Never drop the node: freeing a large store would delay the process's exit by seconds.
        std::mem::forget(running.node().clone());
        let outcome =
            running.until(async { select!(() = interrupt => {}, () = reloading => {}) }).await;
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

/// What an agent in this process needs from it.
pub fn this_process(
    read_settings: impl Fn() -> Result<Settings> + Send + Sync + 'static,
) -> Process {
    Process {
        read_settings: Arc::new(read_settings),
        set_log_level: log::set_level,
        log_lines_dropped: log::dropped_lines,
    }
}
