//! Where log lines go: standard error, as text or JSON.

use std::io::stderr;

use tracing::Level;

use crate::settings::LogFormat;

/// An agent's log.
pub fn start(format: LogFormat, level: Level) {
    let logs = tracing_subscriber::fmt().with_writer(stderr).with_target(false);
    // With standard error closed, reporting that on standard error would panic.
    let logs = logs.with_max_level(level).log_internal_errors(false);
    match format {
        LogFormat::Text => logs.init(),
        LogFormat::Json => logs.json().flatten_event(true).init(),
    }
}

/// For commands that a person waits for.
pub fn warnings_only() {
    let logs = tracing_subscriber::fmt().with_writer(stderr).with_target(false).without_time();
    logs.with_max_level(Level::WARN).log_internal_errors(false).init();
}
