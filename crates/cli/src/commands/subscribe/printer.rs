//! Turns a topic's events into the output of `sub`, or into runs of its handler.

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use rumorwire_agent::json;

use crate::client::{Client, Events};
use crate::handler::{Handler, Input};
use crate::output::{self, printable};

const PIECE_BYTES: usize = 32 * 1024;
const PROGRESS_TIME: Duration = Duration::from_millis(250);

/// Invariant: it never prints more than `count` messages.
pub struct Printer {
    as_json: bool,
    count: Option<u64>,
    printed: u64,
    handler: Option<Handler>,
    failed_runs: u64,
}

/// Messages that are ready to be printed, and the gap that follows them, if one does. For a handler,
/// each message is a passage of its own.
#[derive(Default)]
pub struct Passage {
    text: Vec<u8>,
    /// For a handler: the message's id, and what its run is given.
    run: Option<(String, Input)>,
    messages: u64,
    gap: Option<json::Gap>,
}

impl Printer {
    pub fn new(as_json: bool, count: Option<u64>, handler: Option<Handler>) -> Self {
        Self { as_json, count, printed: 0, handler, failed_runs: 0 }
    }

    pub fn has_handler(&self) -> bool {
        self.handler.is_some()
    }

    pub fn use_agent(&mut self, agent: &Client) {
        self.handler.iter_mut().for_each(|handler| handler.use_agent(agent));
    }

    /// How many more messages it wants, if there is a limit.
    pub fn remaining(&self) -> Option<u64> {
        self.count.map(|count| count - self.printed)
    }

    /// Adds an event to the last of some passages, or to a new one after a gap.
    pub fn add(&self, passages: &mut Vec<Passage>, name: &str, data: &str) -> Result<()> {
        let is_enough = self.remaining() == Some(passages.iter().map(|it| it.messages).sum());
        if passages.last().is_none_or(|last| last.gap.is_some() || last.run.is_some()) {
            passages.push(Passage::default());
        }
        match (name, passages.last_mut()) {
            ("message", Some(passage)) if !is_enough && self.has_handler() => {
                let message: json::Message = serde_json::from_str(data)?;
                (passage.run, passage.messages) =
                    (Some((message.id.to_string(), input(&message))), 1);
            }
            ("message", Some(passage)) if !is_enough => {
                if self.as_json {
                    passage.text.extend_from_slice(data.as_bytes());
                } else {
                    let message: json::Message = serde_json::from_str(data)?;
                    passage.text.extend_from_slice(&message.payload());
                }
                passage.text.push(b'\n');
                passage.messages += 1;
            }
            ("gap", Some(passage)) if !is_enough => passage.gap = Some(serde_json::from_str(data)?),
            _ => {}
        }
        Ok(())
    }

    /// Prints a passage, which may take many seconds if standard output is read slowly. Meanwhile it
    /// reads from the agent at the same pace, or publishers would stop waiting for this subscriber.
    pub async fn print(&mut self, passage: &Passage, events: &mut Events) -> Result<()> {
        let (mut since, mut bytes) = (Instant::now(), 0);
        for piece in passage.text.chunks(PIECE_BYTES) {
            output::bytes(piece)?;
            bytes += piece.len();
            if since.elapsed() > PROGRESS_TIME {
                events.read_ahead(bytes).await;
                (since, bytes) = (Instant::now(), 0);
            }
        }
        if let Some((handler, (id, input))) = self.handler.as_ref().zip(passage.run.as_ref())
            && let Err(failure) = handler.run(input).await
        {
            self.failed_runs += 1;
            output::note(format_args!("message {}: {failure}", printable(id)));
        }
        self.printed += passage.messages;
        passage.gap.iter().for_each(|gap| output::note(format_args!("gap: {gap}")));
        Ok(())
    }

    /// Fails if the handler has, once the count of messages is reached.
    pub fn finish(self) -> Result<()> {
        let Self { failed_runs, printed, .. } = self;
        ensure!(failed_runs == 0, "the command failed for {failed_runs} of {printed} messages");
        Ok(())
    }

    /// Fails if a passage ends in a gap, and a count of messages was asked for.
    pub fn check(&self, passage: &Passage) -> Result<()> {
        if let (Some(_), Some(count)) = (&passage.gap, self.count) {
            bail!("stopped at a gap, after {} of {count} messages", self.printed);
        }
        Ok(())
    }
}

fn input(message: &json::Message) -> Input {
    let variables = vec![
        ("RUMORWIRE_TOPIC", message.topic()),
        ("RUMORWIRE_ORIGIN", message.origin.as_bytes().into()),
        ("RUMORWIRE_MESSAGE_ID", message.id.as_bytes().into()),
    ];
    Input { stdin: message.payload().into(), variables }
}
