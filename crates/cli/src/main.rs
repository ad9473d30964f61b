//! The `rumorwire` binary: the command that runs an agent, and the commands that talk to one.

mod client;
mod commands;
mod handler;
mod log;
mod memory;
mod output;
mod process;

use std::process::ExitCode;

use rumorwire_agent::settings::Usage;

fn main() -> ExitCode {
    let outcome = std::panic::catch_unwind(run);
    log::finish();
    outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

fn run() -> ExitCode {
    let Err(error) = commands::run() else { return ExitCode::SUCCESS };
    if error.is::<output::ClosedPipe>() {
        return ExitCode::SUCCESS;
    }
    if !error.is::<output::Reported>() {
        output::note(format_args!("error: {error:#}"));
    }
    ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
}
