//! `sub --resume`: follows a topic through any number of connections, and of runs.
//!
//! Messages are printed only once the cursor that covers them has come, and that is saved straight
//! afterwards. So a lost connection repeats nothing.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use rumorwire_agent::json::{self, Contact};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::cursor_file::CursorFile;
use super::printer::Printer;
use crate::client::{Client, Events, Refused};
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
    printing: Arc<Mutex<()>>,
    has_subscribed: bool,
}

impl Follower {
    pub fn new(printer: Printer, file: CursorFile) -> Self {
        Self { printer, file, printing: Arc::default(), has_subscribed: false }
    }

    /// Tries the agents in turn, for ever. It fails only if all of them refuse the request.
    pub async fn run(mut self, mut agents: Vec<Client>, path: &str) -> Result<()> {
        self.exit_on_signal();
        let (count, mut refusals, mut has_complained) = (agents.len(), 0, false);
        for turn in (0..count).cycle() {
            if self.printer.remaining() == Some(0) {
                break;
            }
            let limit = self.printer.remaining().map(|limit| format!("&limit={limit}"));
            let path = format!("{path}?resume=true{}", limit.unwrap_or_default());
            let agent = &mut agents[turn];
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
        Ok(())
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
            let (mut covered, mut cursor, was_cut_off) =
                (Vec::new(), None, cut_off_since.is_some());
            for event in batch {
                self.printer.add(&mut waiting, event.name, event.data)?;
                if event.name == "state" {
                    let state: json::State = serde_json::from_str(event.data)?;
                    let is_cut_off = state.state == Contact::CutOff;
                    cut_off_since = is_cut_off.then(|| cut_off_since.unwrap_or_else(Instant::now));
                }
                if let Some(id) = event.id {
                    covered.append(&mut waiting);
                    cursor = Some(id.to_owned());
                    // A gap ends a run with a count, which must save no cursor from beyond it.
                    if covered.last().is_some_and(|last| self.printer.check(last).is_err()) {
                        break;
                    }
                }
            }
            let Some(cursor) = cursor else { continue };
            let printing = self.printing.clone().lock_owned().await;
            for passage in &covered {
                self.printer.print(passage, &mut events).await?;
            }
            self.file.save(cursor)?;
            drop(printing);
            covered.iter().try_for_each(|passage| self.printer.check(passage))?;
            if !std::mem::replace(&mut is_live, true) {
                match std::mem::replace(&mut self.has_subscribed, true) {
                    false => output::note("subscribed"),
                    true => output::note(format_args!("resumed on {address}")),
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

    /// Signals are taken on a thread of their own, since this one may be blocked in printing.
    fn exit_on_signal(&self) {
        let printing = self.printing.clone();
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
}
