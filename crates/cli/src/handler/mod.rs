//! Handlers: the commands that `answer`, `sub`, `members --watch` and `kv watch` run.
//!
//! A handler is started directly, never through a shell. What comes from the cluster reaches it
//! only as standard input and environment variables. Its runs never overlap.

mod child;
mod state;

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use rumorwire_agent::settings::units;
use tokio::process::Command;
use tokio::sync::Mutex;
use tokio::time::timeout;

use self::child::Failure;
pub use self::state::{Source, follow};
use crate::client::Client;
use crate::process;

/// How long a run may still take after SIGINT or SIGTERM.
pub const STOPPING_TIME: Duration = Duration::from_secs(5);
/// The pause before a handler's process looks for its agent again.
pub const RECONNECT_PAUSE: Duration = Duration::from_millis(250);

/// The optional handler of a command that otherwise prints.
#[derive(clap::Args)]
#[group(id = "handler")]
pub struct Args {
    /// A command to run in place of printing, and its arguments. No shell reads them
    #[arg(last = true, value_name = "COMMAND", conflicts_with = "json")]
    command: Vec<OsString>,
    /// Kill COMMAND if a run takes longer than this
    #[arg(long, value_name = "TIME", default_value = "1m", requires = "command")]
    #[arg(value_parser = units::positive_duration)]
    timeout: Duration,
}

/// A command to run. Invariant: `command` is not empty.
pub struct Handler {
    command: Vec<OsString>,
    timeout: Duration,
    /// Tells a `rumorwire` inside the command which agent to talk to.
    agent: Vec<(&'static str, OsString)>,
}

/// Locked while a run is under way, so that a signal can wait for its end.
pub type Busy = Arc<Mutex<()>>;

/// What one run is given.
pub struct Input {
    pub stdin: Vec<u8>,
    pub variables: Vec<(&'static str, Vec<u8>)>,
}

/// Does `work` until SIGINT or SIGTERM. A run that is under way may then finish, and is killed if it
/// takes too long.
pub async fn until_signal(busy: &Busy, work: impl Future<Output = Result<()>>) -> Result<()> {
    let interrupt = process::interrupt()?;
    let stop = async {
        interrupt.await;
        timeout(STOPPING_TIME, busy.lock()).await
    };
    tokio::select! {
        biased;
        stopped = stop => stopped.ok().map(drop).context("killed the command, which did not finish"),
        outcome = work => outcome,
    }
}

impl Args {
    /// The handler, if a command was given.
    pub fn handler(self, client: &Client) -> Result<Option<Handler>> {
        let is_given = !self.command.is_empty();
        is_given.then(|| Handler::new(self.command, self.timeout, client)).transpose()
    }
}

impl Handler {
    /// Fails if there is no such program, which would otherwise show only at the first run.
    pub fn new(command: Vec<OsString>, timeout: Duration, client: &Client) -> Result<Self> {
        child::check_program(command.first().map_or("".as_ref(), |it| it.as_os_str()))?;
        Ok(Self { command, timeout, agent: client.variables() })
    }

    pub fn use_agent(&mut self, client: &Client) {
        self.agent = client.variables();
    }

    /// Runs the command once, with this process's standard output and error.
    pub async fn run(&self, input: &Input) -> Result<(), Failure> {
        child::run(self.prepare(input), &input.stdin, self.timeout).await
    }

    /// Runs the command once, for at most `time`, and returns its output of up to `limit` bytes.
    pub async fn output(
        &self,
        input: &Input,
        time: Duration,
        limit: usize,
    ) -> Result<Vec<u8>, Failure> {
        child::output(self.prepare(input), &input.stdin, time.min(self.timeout), limit).await
    }

    fn prepare(&self, input: &Input) -> Command {
        let mut command = Command::new(&self.command[0]);
        command.args(&self.command[1..]).envs(self.agent.iter().cloned());
        for (name, value) in &input.variables {
            // No variable can hold a zero byte.
            let parts = Vec::from_iter(value.split(|&byte| byte == 0));
            command.env(name, OsString::from_vec(parts.join(&br"\0"[..])));
        }
        command
    }
}
