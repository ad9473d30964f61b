//! `sub --resume`: follows a topic through any number of connections, and of runs.
//!
//! Messages are printed only once the cursor that covers them has come, and that is saved straight
//! afterwards. So a lost connection repeats nothing.

use std::time::Duration;

use anyhow::{Result, anyhow};
use rumorwire_agent::json::{self, Contact};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::cursor_file::CursorFile;
use super::printer::{Passage, Printer};
use crate::client::{Client, Events, Refused};
use crate::handler::Busy;
use crate::{log, output, process};

const CONNECT_TIME: Duration = Duration::from_secs(5);
/// An agent sends something every 5 s. One that is silent for this long is frozen or out of reach.
const SILENCE: Duration = Duration::from_secs(12);
/// How long it stays with an agent that is cut off, if there are others.
const CUT_OFF_PATIENCE: Duration = Duration::from_secs(2);
/// The pause after all agents have been tried.
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// How long a signal waits for the printing under way.
const SIGNAL_PATIENCE: Duration = Duration::from_secs(2);

pub struct Follower {
    printer: Printer,
    file: CursorFile,
    /// Held from printing until the cursor is saved, so that a signal cannot come in between.
    printing: Busy,
    has_subscribed: bool,
}

impl Follower {
    pub fn new(printer: Printer, file: CursorFile, printing: Busy) -> Self {
        Self { printer, file, printing, has_subscribed: false }
    }

    /// Tries the agents in turn, for ever. It fails only if all of them refuse the request.
    pub async fn run(mut self, mut agents: Vec<Client>, path: &str) -> Result<()> {
        let (count, mut refusals, mut has_complained) = (agents.len(), 0, false);
        for turn in (0..count).cycle() {
            if self.printer.remaining() == Some(0) {
                break;
            }
            let limit = self.printer.remaining().map(|limit| format!("&limit={limit}"));
            let stepwise = if self.printer.has_handler() { "&stepwise=true" } else { "" };
            let path = format!("{path}?resume=true{stepwise}{}", limit.unwrap_or_default());
            let agent = &mut agents[turn];
            self.printer.use_agent(agent);
            let opened = timeout(CONNECT_TIME, agent.events_after(&path, self.file.cursor())).await;
            let trouble = match opened.unwrap_or_else(|_| Err(agent.silence())) {
                Ok(events) => {
                    (refusals, has_complained) = (0, false);
                    self.follow(events, &agent.address(), count > 1).await?
                }
                Err(error) => {
                    refusals = if error.is::<Refused>() { refusals + 1 } else { 0 };
                    if refusals == count {
                        return Err(error);
                    }
                    Some(error)
                }
            };
            let Some(trouble) = trouble else { break };
            if !std::mem::replace(&mut has_complained, true) {
                output::note(format_args!("reconnecting: {trouble:#}"));
            }
            if turn + 1 == count {
                sleep(RETRY_PAUSE).await;
            }
        }
        self.printer.finish()
    }

    /// Prints one connection's events. Returns why another is needed, unless the count is reached.
    async fn follow(
        &mut self,
        mut events: Events,
        address: &str,
        has_others: bool,
    ) -> Result<Option<anyhow::Error>> {
        let (mut waiting, mut is_live) = (Vec::new(), false);
        let mut cut_off_since: Option<Instant> = None;
        while self.printer.remaining() != Some(0) {
            let leave_at = cut_off_since.filter(|_| has_others).map(|it| it + CUT_OFF_PATIENCE);
            let batch = match timeout_at(
                leave_at.unwrap_or(Instant::now() + SILENCE),
                events.batch(),
            )
            .await
            {
                Ok(Ok(batch)) => batch,
                Ok(Err(error)) => return Ok(Some(error)),
                Err(_) if leave_at.is_some() => return Ok(Some(anyhow!("{address} is cut off"))),
                Err(_) => return Ok(Some(anyhow!("{address} has fallen silent"))),
            };
            // Passages, each group with the cursor that covers it. A handler's has one message.
            let mut steps: Vec<(Vec<Passage>, String)> = Vec::new();
            let was_cut_off = cut_off_since.is_some();
            for event in batch {
                self.printer.add(&mut waiting, event.name, event.data)?;
                if event.name == "state" {
                    let state: json::State = serde_json::from_str(event.data)?;
                    let is_cut_off = state.state == Contact::CutOff;
                    cut_off_since = is_cut_off.then(|| cut_off_since.unwrap_or_else(Instant::now));
                }
                if let Some(id) = event.id {
                    let merged = steps.pop_if(|_| !self.printer.has_handler());
                    let mut covered = merged.map(|(covered, _)| covered).unwrap_or_default();
                    covered.append(&mut waiting);
                    // A gap ends a run with a count, which must save no cursor from beyond it.
                    let is_end =
                        covered.last().is_some_and(|last| self.printer.check(last).is_err());
                    steps.push((covered, id.to_owned()));
                    if is_end {
                        break;
                    }
                }
            }
            for (covered, cursor) in steps {
                self.print(&covered, cursor, &mut events).await?;
                if !std::mem::replace(&mut is_live, true) {
                    match std::mem::replace(&mut self.has_subscribed, true) {
                        false => output::note("subscribed"),
                        true => output::note(format_args!("resumed on {address}")),
                    }
                }
            }
            match (was_cut_off, cut_off_since.is_some()) {
                (false, true) => output::note("cut-off: the agent hears no other member"),
                (true, false) => output::note("connected: the agent hears its cluster"),
                _ => {}
            }
        }
        Ok(None)
    }

    async fn print(
        &mut self,
        covered: &[Passage],
        cursor: String,
        events: &mut Events,
    ) -> Result<()> {
        let _printing = self.printing.lock().await;
        for passage in covered {
            self.printer.print(passage, events).await?;
        }
        self.file.save(cursor)?;
        covered.iter().try_for_each(|passage| self.printer.check(passage))
    }
}

/// Signals are taken on a thread of their own, since the main one may be blocked in printing.
pub fn exit_on_signal(printing: Busy) {
    std::thread::spawn(move || {
        process::on_this_thread::<()>(async {
            process::interrupt()?.await;
            let printing = timeout(SIGNAL_PATIENCE, printing.lock()).await;
            if printing.is_err() {
                output::note("standard output is blocked, so the next run may repeat messages");
            }
            log::finish();
            std::process::exit(printing.is_err().into())
        })
    });
}
