//! `rumorwire agent`

use std::num::NonZero;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::Result;
use clap::ArgMatches;
use rumorwire_agent::Running;
use rumorwire_agent::settings::{self, LogFormat, Secrets, Usage};

use crate::{output, process};

pub const EXAMPLES: &str = "\
Each flag is also an environment variable (--key-file is RUMORWIRE_KEY_FILE) and a setting in the
--config file. A flag overrides a variable, which overrides the file.

Examples:
  rumorwire agent
  rumorwire agent --bind 7470 --resp 7471 --http 7472 --join 127.0.0.1
  rumorwire agent --bind 0.0.0.0 --key-file cluster.key --join seed.internal";

/// The most worker threads. A single one serves subscribers more slowly than Redis does, and more
/// than two would only queue for the locks of the node and the allocator.
const MAX_THREADS: usize = 2;

pub fn run(flags: &ArgMatches) -> Result<()> {
    keep_to_one_arena();
    let settings = settings::resolve(flags).map_err(|error| Usage(format!("{error:#}")))?;
    process::start_log(settings.log_format, settings.log_level);
    settings::warn_of_misspelled_variables();
    let threads = std::thread::available_parallelism().map_or(1, NonZero::get).min(MAX_THREADS);
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build()?;
    let outcome = runtime.block_on(async {
        let interrupt = process::interrupt()?;
        let running = Running::start(&settings, Secrets::load(&settings)?).await?;
        // The agent keeps running even if standard output is closed.
        let _ = output::print_json(running.addresses());
        // Never drop the node: freeing a large store would delay the process's exit by seconds.
        std::mem::forget(running.node().clone());
        running.until(interrupt).await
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

/// glibc's allocator gives each thread an arena, and each arena can grow to hold all the retained
/// messages. glibc reads the limit on arenas only at start, so the process executes itself again
/// with that limit set. If that fails, it goes on without.
fn keep_to_one_arena() {
    const LIMIT: &str = "MALLOC_ARENA_MAX";
    let mut args = std::env::args_os();
    if cfg!(all(target_os = "linux", target_env = "gnu"))
        && std::env::var_os(LIMIT).is_none()
        && let (Ok(program), Some(name)) = (std::env::current_exe(), args.next())
    {
        _ = Command::new(program).arg0(name).args(args).env(LIMIT, "1").exec();
    }
}
