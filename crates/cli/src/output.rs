//! Results on standard output, remarks on standard error.

use std::fmt::{self, Display, Write as _};
use std::io::{self, Write};

use anyhow::Result;
use serde::Serialize;
use unicode_width::UnicodeWidthStr;

/// A longer cell sticks out, so that it does not push every other row off the screen.
const MAX_COLUMN_WIDTH: usize = 60;

/// The reader of standard output has gone, as `head` does. This ends a command quietly.
#[derive(Debug)]
pub struct ClosedPipe;

impl Display for ClosedPipe {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("standard output was closed")
    }
}

impl std::error::Error for ClosedPipe {}

/// The context of an error that is in the log already, and is not to be printed again.
#[derive(Debug)]
pub struct Reported;

impl Display for Reported {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("see the log")
    }
}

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

/// Writes a line to standard error. There is nowhere to report a failure to.
pub fn note(line: impl Display) {
    let _ = io::stderr().write_all(format!("{line}\n").as_bytes());
}

/// Prints aligned columns, under `header` unless that is empty. Cells pass through [`text`].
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

    /// Prints more rows. Cells pass through [`text`].
    pub fn print(&mut self, rows: impl IntoIterator<Item = Vec<String>>) -> Result<()> {
        let rows = rows.into_iter().map(|row| row.into_iter().map(text).collect());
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

/// Makes what others wrote safe for a terminal: it can neither move the cursor, nor start a
/// line, nor reverse the text around it.
pub fn text(raw: impl AsRef<[u8]>) -> String {
    let mut text = String::new();
    for chunk in raw.as_ref().utf8_chunks() {
        for c in chunk.valid().chars() {
            if c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
                text.extend(c.escape_default());
            } else {
                text.push(c);
            }
        }
        let _ = write!(text, "{}", chunk.invalid().escape_ascii());
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_and_stray_bytes_are_spelled_out() {
        assert_eq!(text("Zoë\x1b[2J\n\u{202e}"), r"Zoë\u{1b}[2J\n\u{202e}");
        assert_eq!(text(b"a\xffb"), r"a\xffb");
    }
}
