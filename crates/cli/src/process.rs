//! What a command sets up for its process: the log on standard error, a runtime, and signals.

use std::io::stderr;

use anyhow::Result;
use rumorwire_agent::settings::LogFormat;
use tokio::signal::unix::{SignalKind, signal};
use tracing::Level;

/// An agent's log.
pub fn start_log(format: LogFormat, level: Level) {
    let logs = tracing_subscriber::fmt().with_writer(stderr).with_target(false);
    // With standard error closed, reporting that on standard error would panic.
    let logs = logs.with_max_level(level).log_internal_errors(false);
    match format {
        LogFormat::Text => logs.init(),
        LogFormat::Json => logs.json().flatten_event(true).init(),
    }
}

/// A client command's log: only warnings and errors, without times.
pub fn log_warnings() {
    let logs = tracing_subscriber::fmt().with_writer(stderr).with_target(false).without_time();
    logs.with_max_level(Level::WARN).log_internal_errors(false).init();
}

pub fn on_this_thread(work: impl Future<Output = Result<()>>) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(work);
    // Do not wait for the runtime's threads: a name lookup or a read of stdin may still block one.
    runtime.shutdown_background();
    outcome
}

/// Installs signal handlers, and returns a future that ends at the first SIGINT or SIGTERM.
pub fn interrupt() -> Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    // With a handler for SIGXFSZ, a write past `ulimit -f` fails instead of killing the process.
    drop(signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
