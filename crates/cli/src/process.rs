//! What a command sets up for its process: a runtime, and signals.

use anyhow::Result;
use tokio::signal::unix::{SignalKind, signal};

pub fn on_this_thread<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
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
