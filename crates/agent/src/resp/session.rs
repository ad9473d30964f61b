//! A connection's state, and the rules on which command may run in which state.

use std::sync::Arc;

use bytes::Bytes;

use super::arguments::Arguments;
use super::commands::{self, Command, Run, Transaction, Writes};
use super::cursors::Cursors;
use super::outbox::Outbox;
use super::reply::{Protocol, Refusal, Reply};
use crate::shared::Agent;

pub struct Session {
    pub agent: Arc<Agent>,
    pub cursors: Arc<Cursors>,
    pub outbox: Outbox,
    pub id: u64,
    pub name: Option<Bytes>,
    pub authenticated: bool,
    pub transaction: Option<Transaction>,
    /// The connection ends once its replies are sent.
    pub closing: bool,
    /// The pipeline's latest `SET`s, which will share one sync.
    writes: Writes,
}

impl Session {
    pub fn new(agent: Arc<Agent>, cursors: Arc<Cursors>, outbox: Outbox, id: u64) -> Self {
        Self {
            authenticated: agent.access.is_open(),
            agent,
            cursors,
            outbox,
            id,
            name: None,
            transaction: None,
            closing: false,
            writes: Writes::default(),
        }
    }

    /// Runs or queues one command, and encodes its reply.
    pub async fn handle(&mut self, words: Arguments<'_>) {
        if words.is_empty() {
            return;
        }
        let command = match commands::find(words).and_then(|command| self.admit(command)) {
            Ok(command) => command,
            Err(Refusal(text)) if words[0].eq_ignore_ascii_case(b"exec") => {
                self.transaction = None;
                let reason = text.trim_start_matches("ERR ");
                let abort = format!("EXECABORT Transaction discarded because of: {reason}");
                return self.refuse(Refusal(abort)).await;
            }
            Err(refusal) => return self.refuse(refusal).await,
        };
        if self.transaction.is_none() && self.writes.defer(&self.agent, command, words) {
            return;
        }
        self.settle().await;
        match command.run {
            Run::Publish => {}
            Run::Unsubscribe(_) | Run::Quit | Run::Reset if self.outbox.subscriber.is_some() => {
                if Box::pin(self.outbox.gather_all(&self.agent.node)).await.is_err() {
                    self.closing = true;
                    return;
                }
            }
            _ => self.outbox.gather(),
        }
        let outcome = match (&mut self.transaction, command.run) {
            (_, Run::Exec) => Box::pin(commands::exec(self)).await,
            (Some(transaction), _) if command.is_queued() => transaction.queue(command, words),
            _ => commands::run(self, command, words).await,
        };
        self.outbox.encoder.reply(outcome.into());
    }

    /// Answers a command that cannot even be queued, which dooms an open transaction.
    pub async fn refuse(&mut self, refusal: Refusal) {
        self.settle().await;
        if let Some(transaction) = &mut self.transaction {
            transaction.doom();
        }
        self.outbox.encoder.reply(Reply::Error(refusal));
    }

    /// Completes and answers the deferred writes. Whatever else replies must call this first.
    pub async fn settle(&mut self) {
        if !self.writes.is_empty() {
            for outcome in Box::pin(self.writes.commit()).await {
                self.outbox.encoder.reply(outcome.into());
            }
        }
    }

    /// Under RESP2, a subscriber could not tell replies from messages, so it may do little else.
    pub fn only_listens(&self) -> bool {
        self.outbox.subscriber.is_some() && self.outbox.encoder.protocol == Protocol::Resp2
    }

    fn admit(&self, command: &'static Command) -> Result<&'static Command, Refusal> {
        use Run::{Auth, Hello, Ping, Quit, Refused, Reset, Subscribe, Unsubscribe};
        match command.run {
            Quit | Reset => Ok(command),
            run if !self.authenticated && !matches!(run, Auth | Hello) => {
                Err(Refusal("NOAUTH Authentication required.".into()))
            }
            Subscribe(_) | Unsubscribe(_) if self.transaction.is_some() => {
                Err(Refusal::err("Command not allowed inside a transaction"))
            }
            Subscribe(_) | Unsubscribe(_) | Ping => Ok(command),
            _ if self.only_listens() => Err(Refusal::err(format_args!(
                "Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET \
                 are allowed in this context",
                command.name
            ))),
            Refused => Err(commands::needs_agreement(&command.name.to_uppercase())),
            _ => Ok(command),
        }
    }
}
