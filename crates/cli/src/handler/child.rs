//! One run of a handler, within its limits.

use std::ffi::OsStr;
use std::future::pending;
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Result, ensure};
use rumorwire_agent::settings::Usage;
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, Command};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until, timeout};

use crate::log;

/// How much of the end of its standard error a failure quotes.
const QUOTED_BYTES: usize = 1024;
/// How long after the command's exit its output must have ended, and its standard error is read.
const OUTPUT_PATIENCE: Duration = Duration::from_secs(5);
const ERRORS_PATIENCE: Duration = Duration::from_millis(200);

/// Why a run failed.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("the command could not be run: {0}")]
    Io(#[from] io::Error),
    /// With the end of its standard error, if that was read.
    #[error("the command {}{}{}", ending(*.0), if .1.is_empty() { "" } else { ": " }, .1)]
    Exit(ExitStatus, String),
    #[error("the command was killed, as it had not finished after {0:.1?}")]
    Timeout(Duration),
    #[error("the command was killed, as it wrote more than {0} bytes (--max-message)")]
    TooLong(usize),
    #[error(
        "the command exited, but a process that it started keeps its output open; redirect that"
    )]
    OutputOpen,
}

/// A command's process, which leads a process group. If it is dropped before it has exited, the
/// whole group is killed.
struct Running(Child);

pub async fn run(command: Command, stdin: &[u8], time: Duration) -> Result<(), Failure> {
    let status = Running::start(command)?.finish(stdin, time).await?;
    status.success().then_some(()).ok_or(Failure::Exit(status, String::new()))
}

pub async fn output(
    mut command: Command,
    stdin: &[u8],
    time: Duration,
    limit: usize,
) -> Result<Vec<u8>, Failure> {
    command.stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut running = Running::start(command)?;
    let pipes = running.0.stdout.take().zip(running.0.stderr.take());
    let (stdout, stderr) = pipes.ok_or(io::Error::from(io::ErrorKind::BrokenPipe))?;
    let (deadline, mut quote) = (Instant::now() + time, Vec::new());
    let exited = Notify::new();
    let finish = async {
        let status = running.finish(stdin, time).await;
        exited.notify_waiters();
        status
    };
    // A process that the command has left running may keep either pipe open for ever.
    let after_exit = |patience| {
        let exited = exited.notified();
        async move {
            exited.await;
            sleep_until(deadline.min(Instant::now() + patience)).await;
        }
    };
    let (output_is_late, errors_are_late) =
        (after_exit(OUTPUT_PATIENCE), after_exit(ERRORS_PATIENCE));
    let answer = async {
        tokio::select! {
            answer = collect(stdout, limit) => answer.map(Some),
            () = output_is_late => Ok(None),
        }
    };
    let errors = async {
        tokio::select! {
            passed_on = pass_on(stderr, &mut quote) => passed_on,
            () = errors_are_late => Ok(()),
        }
    };
    let (status, answer, ()) = tokio::try_join!(finish, answer, errors)?;
    if !status.success() {
        return Err(Failure::Exit(status, String::from_utf8_lossy(&quote).trim().into()));
    }
    answer.ok_or(Failure::OutputOpen)
}

/// Fails unless `program` is an executable file, at its path or on the `PATH`.
pub fn check_program(program: &OsStr) -> Result<()> {
    let is_executable = |path: &Path| {
        path.metadata().is_ok_and(|it| it.is_file() && it.permissions().mode() & 0o111 != 0)
    };
    let is_found = match std::env::var_os("PATH") {
        _ if program.as_encoded_bytes().contains(&b'/') => is_executable(program.as_ref()),
        Some(path) => std::env::split_paths(&path).any(|dir| is_executable(&dir.join(program))),
        None => true,
    };
    let advice = "no shell reads the command, so for a pipeline write: -- sh -c '...'";
    ensure!(
        is_found,
        Usage(format!("`{}` is not an executable file; {advice}", program.display()))
    );
    Ok(())
}

impl Running {
    fn start(mut command: Command) -> io::Result<Self> {
        command.stdin(Stdio::piped()).process_group(0).spawn().map(Self)
    }

    async fn finish(mut self, input: &[u8], time: Duration) -> Result<ExitStatus, Failure> {
        let stdin = self.0.stdin.take();
        let feed = async {
            // A command need not read its input.
            if let Some(mut stdin) = stdin {
                _ = stdin.write_all(input).await;
            }
            pending().await
        };
        tokio::select! {
            biased;
            status = timeout(time, self.0.wait()) => Ok(status.map_err(|_| Failure::Timeout(time))??),
            never = feed => never,
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if let Some(group) = self.0.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)) {
            _ = kill_process_group(group, Signal::KILL);
        }
    }
}

async fn collect(pipe: impl AsyncRead + Unpin, limit: usize) -> Result<Vec<u8>, Failure> {
    let mut bytes = Vec::new();
    pipe.take(limit as u64 + 1).read_to_end(&mut bytes).await?;
    if bytes.len() > limit { Err(Failure::TooLong(limit)) } else { Ok(bytes) }
}

/// Copies a command's standard error to this process's, and keeps its end.
async fn pass_on(mut pipe: impl AsyncRead + Unpin, end: &mut Vec<u8>) -> Result<(), Failure> {
    let mut piece = [0; 8192];
    while let length @ 1.. = pipe.read(&mut piece).await? {
        log::plain(&String::from_utf8_lossy(&piece[..length]));
        end.extend_from_slice(&piece[..length]);
        end.drain(..end.len().saturating_sub(QUOTED_BYTES));
    }
    Ok(())
}

fn ending(status: ExitStatus) -> String {
    match (status.code(), status.signal()) {
        (None, Some(signal)) => format!("was ended by signal {signal}"),
        (code, _) => format!("exited with status {}", code.unwrap_or(-1)),
    }
}
