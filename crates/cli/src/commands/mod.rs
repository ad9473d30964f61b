//! The command line. Each command is a module with its `Args` and its `run`.

mod agent;
mod demo;
mod keygen;
mod keys;
mod kv;
mod logs;
mod members;
mod node;
mod plan;
mod publish;
mod sim;
mod subscribe;

use std::ffi::OsString;
use std::fmt::{self, Display};

use anyhow::Result;
use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::output;
use crate::settings::Settings;

/// Brokerless cluster messaging and shared state
#[derive(Parser)]
#[command(name = "rumorwire", version, max_term_width = 100, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

const EXAMPLES: &str = "\
Examples:
  rumorwire demo                     Watch a small cluster lose a node and catch it up
  rumorwire agent                    Run a node on this host
  rumorwire sub 'orders.*'           Print what is published anywhere in its cluster
  rumorwire pub orders.new hello     Publish to every node

Exit status: 0 done, 1 failed, 2 wrong usage.";

#[derive(Subcommand)]
enum Command {
    /// Run a small cluster on this host, and show a node catch up
    Demo(demo::Args),
    /// Run one node, with ports for Redis and HTTP clients
    #[command(after_help = agent::EXAMPLES)]
    Agent(Box<Settings>),
    /// Print a new cluster key
    Keygen(keygen::Args),
    /// Publish a message, or each line of standard input
    Pub(publish::Args),
    /// Print the messages whose topics match a pattern
    Sub(subscribe::Args),
    /// List the members of the cluster
    Members(members::Args),
    /// Show the state of the agent's node
    Status(node::StatusArgs),
    /// Make the agent leave the cluster and exit
    Leave(node::LeaveArgs),
    /// Set or remove tags of the agent's node
    Tag(node::TagArgs),
    /// Look for a node with a tag, by random walks
    Find(members::FindArgs),
    /// Read and write the replicated store
    Kv(kv::Args),
    /// Rotate the cluster key on all members
    Keys(keys::Args),
    /// Try protocols and settings on a simulated cluster
    Sim(sim::Args),
    /// Work out fanouts, views, timeouts and bandwidth for a cluster's size
    Plan(plan::Args),
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(rumorwire completions bash)")]
    Completions {
        /// The shell to complete for
        shell: clap_complete::Shell,
    },
}

/// Runs the command that the process was started with.
pub fn run() -> Result<()> {
    let matches = Cli::command().get_matches();
    match Cli::from_arg_matches(&matches)?.command {
        Command::Demo(args) => demo::run(args),
        Command::Agent(_) => agent::run(matches.subcommand().map_or(&matches, |(_, flags)| flags)),
        Command::Keygen(args) => keygen::run(args),
        Command::Pub(args) => as_client(publish::run(args)),
        Command::Sub(args) => as_client(subscribe::run(args)),
        Command::Members(args) => as_client(members::run(args)),
        Command::Status(args) => as_client(node::status(args)),
        Command::Leave(args) => as_client(node::leave(args)),
        Command::Tag(args) => as_client(node::tag(args)),
        Command::Find(args) => as_client(members::find(args)),
        Command::Kv(args) => as_client(kv::run(args)),
        Command::Keys(args) => as_client(keys::run(args)),
        Command::Sim(args) => sim::run(args),
        Command::Plan(args) => plan::run(&args),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "rumorwire", &mut script);
            output::bytes(&script)
        }
    }
}

/// An error in what the user asked for, as opposed to a failure: the exit status is 2.
#[derive(Debug)]
pub struct Usage(String);

impl Usage {
    pub fn new(reason: impl Display) -> Self {
        Self(reason.to_string())
    }
}

impl Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Usage {}

fn as_client(command: impl Future<Output = Result<()>>) -> Result<()> {
    logs::warnings_only();
    on_this_thread(command)
}

fn on_this_thread(work: impl Future<Output = Result<()>>) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(work);
    // A name lookup or a read of standard input may still block a thread.
    runtime.shutdown_background();
    outcome
}

/// A topic or a key: any bytes, but some.
fn nonempty() -> impl TypedValueParser<Value = OsString> {
    OsStringValueParser::new()
        .try_map(|name| if name.is_empty() { Err("it must not be empty") } else { Ok(name) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_command_line_is_consistent() {
        Cli::command().debug_assert();
    }
}
