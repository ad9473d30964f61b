//! Results on standard output, remarks on standard error.

use std::fmt::{Display, Write as _};
use std::io::{self, Write};
use std::time::Duration;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};
pub use rumorwire_agent::text::printable;
use serde::Serialize;
use unicode_width::UnicodeWidthStr;

/// The widest column. A longer cell overflows it, so the other rows still fit on the screen.
const MAX_COLUMN_WIDTH: usize = 60;

/// The reader of standard output has gone, as `head` does. This ends a command quietly.
#[derive(Debug, thiserror::Error)]
#[error("standard output was closed")]
pub struct ClosedPipe;

/// Marks an error that is in the log already, and is not to be printed again.
#[derive(Debug, thiserror::Error)]
#[error("see the log")]
pub struct Reported;

/// Writes to standard output at once.
pub fn bytes(bytes: &[u8]) -> Result<()> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(bytes).and_then(|()| stdout.flush()).map_err(|error| match error.kind() {
        io::ErrorKind::BrokenPipe => ClosedPipe.into(),
        _ => anyhow::Error::new(error).context("cannot write to standard output"),
    })
}

/// Writes a line to standard output.
pub fn line(line: impl Display) -> Result<()> {
    bytes(format!("{line}\n").as_bytes())
}

/// Writes a value to standard output as one line of JSON.
pub fn print_json(value: &impl Serialize) -> Result<()> {
    line(serde_json::to_string(value)?)
}

/// Starts `print` on another thread, so that an unread output blocks neither a node nor a signal.
pub fn aside(
    print: impl FnOnce() -> Result<()> + Send + 'static,
) -> impl Future<Output = Result<()>> {
    let printing = tokio::task::spawn_blocking(print);
    async { printing.await? }
}

/// Writes a line to standard error.
pub fn note(line: impl Display) {
    crate::log::plain(&format!("{line}\n"));
}

/// A count that grows, on standard error if that is a terminal. It is erased when dropped.
pub struct Progress(ProgressBar);

impl Progress {
    /// `what` follows the count.
    pub fn new(what: &'static str, total: Option<u64>) -> Self {
        let template = match total {
            Some(_) => "{bar:30} {human_pos} of {human_len} {msg}, {elapsed}",
            None => "{human_pos} {msg}, {elapsed}",
        };
        Self::with_template(template, what, total)
    }

    /// Only `what`, and the time that it has taken.
    pub fn waiting(what: &'static str) -> Self {
        Self::with_template("{msg}, {elapsed}", what, None)
    }

    fn with_template(template: &str, what: &'static str, total: Option<u64>) -> Self {
        let style = ProgressStyle::with_template(template);
        let bar = ProgressBar::with_draw_target(total, ProgressDrawTarget::stderr())
            .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
            .with_message(what)
            .with_finish(ProgressFinish::AndClear);
        if !bar.is_hidden() {
            bar.enable_steady_tick(Duration::from_millis(200));
        }
        Self(bar)
    }

    pub fn add(&self, count: u64) {
        self.0.inc(count);
    }

    /// Takes the count off the screen while `print` runs.
    pub fn aside<T>(&self, print: impl FnOnce() -> T) -> T {
        self.0.suspend(print)
    }
}

/// Prints aligned columns, under `header` unless that is empty. Cells pass through [`printable`].
pub fn table(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> Result<()> {
    let header = (!header.is_empty()).then(|| header.iter().map(|&title| title.into()).collect());
    Columns::default().print(header.into_iter().chain(rows))
}

/// A table that is printed a few rows at a time. Its columns only ever widen.
#[derive(Default)]
pub struct Columns {
    widths: Vec<usize>,
}

impl Columns {
    /// Starts with columns of at least these widths.
    pub fn new(widths: impl Into<Vec<usize>>) -> Self {
        Self { widths: widths.into() }
    }

    /// Prints more rows. Cells pass through [`printable`].
    pub fn print(&mut self, rows: impl IntoIterator<Item = Vec<String>>) -> Result<()> {
        let rows = rows.into_iter().map(|row| row.into_iter().map(printable).collect());
        let rows: Vec<Vec<String>> = rows.collect();
        for row in &rows {
            self.widths.resize(self.widths.len().max(row.len()), 0);
            for (width, cell) in self.widths.iter_mut().zip(row) {
                *width = cell.width().min(MAX_COLUMN_WIDTH).max(*width);
            }
        }
        let mut out = String::new();
        for row in &rows {
            for (width, cell) in self.widths.iter().zip(row) {
                let _ = write!(out, "{cell}{:1$}", "", width.saturating_sub(cell.width()) + 2);
            }
            out.truncate(out.trim_end_matches(' ').len());
            out.push('\n');
        }
        bytes(out.as_bytes())
    }
}
