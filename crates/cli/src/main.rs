//! The `rumorwire` binary: an agent that serves a node to Redis and HTTP clients, and the commands
//! that talk to it.

mod agent;
mod client;
mod commands;
mod http;
mod json;
mod output;
mod resp;
mod settings;
mod text_file;
mod tls;

use std::process::ExitCode;

fn main() -> ExitCode {
    let Err(error) = commands::run() else { return ExitCode::SUCCESS };
    if error.is::<output::ClosedPipe>() {
        return ExitCode::SUCCESS;
    }
    if !error.is::<output::Reported>() {
        output::note(format_args!("error: {error:#}"));
    }
    ExitCode::from(if error.is::<commands::Usage>() { 2 } else { 1 })
}
