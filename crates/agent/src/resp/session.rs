//! Runs one connection's commands, and refuses those that its state or its rights do not allow.

use std::sync::Arc;

use rumorwire::Store;

use super::arguments::Arguments;
use super::commands::store::StoreCommand;
use super::commands::{
    self, Command, Identity, Reads, Run, Transaction, Writes, clients, info, pubsub, rights,
    server, store,
};
use super::reply::{Elements, Outcome, Refusal, Reply};
use super::writer::ReplyWriter;
use crate::shared::{Agent, Client};
use crate::text::printable;

const NOT_IN_TRANSACTION: &str = "Command not allowed inside a transaction";

/// Invariant: replies go out in the order of their commands, so `writes` or `reads` are carried
/// out and answered before any other reply is encoded. At most one of the two has anything.
pub struct Session<'a> {
    agent: &'a Agent,
    identity: Identity,
    transaction: Option<Transaction>,
    /// The pipeline's latest `SET`s, which will share one sync of the disk.
    writes: Writes,
    /// Its latest `GET`s.
    reads: Reads,
}

impl<'a> Session<'a> {
    pub fn new(agent: &'a Agent, client: &Arc<Client>) -> Self {
        let identity = Identity::new(client.clone());
        let (transaction, writes, reads) = Default::default();
        Self { agent, identity, transaction, writes, reads }
    }

    pub fn is_authenticated(&self) -> bool {
        self.identity.is_authenticated()
    }

    /// Runs or queues one command, and encodes its reply.
    pub async fn handle(&mut self, out: &mut ReplyWriter, words: Arguments<'_>) {
        if words.is_empty() {
            return;
        }
        let admitted = commands::find(words).and_then(|command| self.admit(out, command));
        let command = match admitted.and_then(|command| self.authorize(command, words)) {
            Ok(command) => command,
            Err(refusal) if words[0].eq_ignore_ascii_case(b"exec") => {
                self.transaction = None;
                let reason = refusal.text().trim_start_matches("ERR ");
                let abort = format!("EXECABORT Transaction discarded because of: {reason}");
                return self.refuse(out, Refusal::new(abort)).await;
            }
            Err(refusal) => return self.refuse(out, refusal).await,
        };
        // A subscriber's replies are not deferred, since its messages go out between them.
        let is_get = matches!(command.run, Run::Store(StoreCommand::Get));
        let get_key = (is_get && out.subscriber().is_none()).then(|| &words[1]);
        let joins_deferred = match get_key {
            Some(key) => self.writes.is_empty() && self.reads.has_room(key),
            None => self.reads.is_empty(),
        };
        if !joins_deferred {
            self.commit(out).await;
        }
        if out.is_closing() {
            return;
        }
        if self.transaction.is_none()
            && (get_key.is_some_and(|key| self.reads.defer(key)) || self.defer(command, words))
        {
            return;
        }
        self.commit(out).await;
        match command.run {
            Run::Publish(_) => {}
            Run::Unsubscribe(_) | Run::Quit | Run::Reset if out.subscriber().is_some() => {
                if Box::pin(out.gather_all(self.agent)).await.is_err() {
                    return out.close_soon();
                }
            }
            _ => out.gather(),
        }
        let outcome = match (&mut self.transaction, command.run) {
            (_, Run::Exec) => Box::pin(self.exec(out)).await,
            (Some(transaction), _) if command.is_queued() => transaction.queue(command, words),
            _ => self.run(out, command.run, command.arguments(words)).await,
        };
        out.reply(outcome.inspect_err(|refusal| self.note(refusal)));
    }

    /// Answers a command that cannot even be queued, which aborts an open transaction.
    pub async fn refuse(&mut self, out: &mut ReplyWriter, refusal: Refusal) {
        self.commit(out).await;
        self.note(&refusal);
        self.transaction.iter_mut().for_each(Transaction::abort);
        out.reply(Err(refusal));
    }

    /// Answers with an error, and then closes the connection.
    pub async fn fail(&mut self, out: &mut ReplyWriter, refusal: Refusal) {
        self.refuse(out, refusal).await;
        out.close_soon();
    }

    /// Completes and answers the deferred commands.
    pub async fn commit(&mut self, out: &mut ReplyWriter) {
        if !self.writes.is_empty() {
            Box::pin(self.writes.commit()).await.into_iter().for_each(|outcome| out.reply(outcome));
        }
        if !self.reads.is_empty() {
            let answered = std::mem::take(&mut self.reads).answer(self.agent, self.store(), out);
            if let Err(failure) = Box::pin(answered).await {
                out.abandon(failure);
            }
        }
    }

    fn admit<'c>(&self, out: &ReplyWriter, command: &'c Command) -> Result<&'c Command, Refusal> {
        use Run::{Auth, Hello, Ping, Quit, Reset, Subscribe, Unsubscribe};
        match command.run {
            Quit | Reset => Ok(command),
            run if !self.is_authenticated() && !matches!(run, Auth | Hello) => {
                Err(Refusal::new("NOAUTH Authentication required.".into()))
            }
            Subscribe(_) | Unsubscribe(_) if self.transaction.is_some() => {
                Err(Refusal::err(NOT_IN_TRANSACTION))
            }
            Subscribe(_) | Unsubscribe(_) | Ping => Ok(command),
            _ if out.only_listens() => Err(Refusal::err(format_args!(
                "Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET \
                 are allowed in this context",
                command.name
            ))),
            _ => Ok(command),
        }
    }

    #[inline]
    fn authorize<'c>(
        &self,
        command: &'c Command,
        words: Arguments,
    ) -> Result<&'c Command, Refusal> {
        let client = self.identity.client();
        if !client.is_admin() {
            rights::check(client, command.run, command.arguments(words))?;
        }
        Ok(command)
    }

    /// If the command is a `SET` that can wait for the next commit, queues it and returns true.
    fn defer(&mut self, command: &Command, words: Arguments) -> bool {
        let Run::Set(form) = command.run else { return false };
        self.writes.defer(self.agent, self.store(), form, words.skip(1))
    }

    /// The database that the client has selected.
    fn store(&self) -> &'a Store {
        &self.agent.databases[usize::from(self.identity.database())]
    }

    /// Tells the operator, if a command was refused because the agent does not support it.
    fn note(&self, refusal: &Refusal) {
        if let Some(command) = refusal.unsupported().filter(|_| self.is_authenticated()) {
            let error = printable(refusal.text().split(", with args").next().unwrap_or_default());
            self.agent.refusals.note(command, self.identity.to_string(), &error);
        }
    }

    /// Runs any command but `EXEC`.
    async fn run(&mut self, out: &mut ReplyWriter, run: Run, arguments: Arguments<'_>) -> Outcome {
        let (agent, store, identity) = (self.agent, self.store(), &mut self.identity);
        // The rarer futures are boxed, as even an idle connection takes this future's size.
        match run {
            Run::Publish(kind) => pubsub::publish(agent, out, kind, arguments).await,
            Run::Pubsub(question) => {
                let user = identity.client().user();
                Box::pin(pubsub::answer(agent, user.rights(), question, arguments)).await
            }
            Run::Subscribe(kind) => {
                let subscriber = (identity.client(), identity.resumes_as());
                Box::pin(out.subscribe(agent, subscriber, kind, arguments)).await
            }
            Run::Unsubscribe(kind) => out.unsubscribe(kind, arguments),
            Run::Set(form) => Box::pin(commands::set(agent, store, form, arguments)).await,
            Run::Store(which) => {
                Box::pin(store::run(agent, (identity.client(), store), which, arguments)).await
            }
            Run::ListClients => Box::pin(clients::list(agent, arguments)).await,
            Run::KillClients => clients::kill(agent, identity.client(), out, arguments),
            Run::Info => info::info(agent, identity.client(), arguments),
            Run::Local(handler) => handler(agent, arguments),
            Run::Client(handler) => handler(identity, out, arguments),
            Run::Auth => identity.auth(agent, arguments),
            Run::Hello => identity.hello(out, arguments),
            Run::Ping => server::ping(out.only_listens(), arguments),
            Run::Multi if self.transaction.is_some() => {
                Err(Refusal::err("MULTI calls can not be nested"))
            }
            Run::Multi => {
                self.transaction = Some(Transaction::new(agent.budget.lease()));
                Ok(Reply::OK)
            }
            Run::Discard => self.end_transaction("DISCARD").map(|_| Reply::OK),
            Run::Quit => {
                out.close_soon();
                Ok(Reply::OK)
            }
            Run::Reset => {
                out.reset();
                identity.reset();
                self.transaction = None;
                Ok(Reply::Status("RESET"))
            }
            Run::Exec => Err(Refusal::err(NOT_IN_TRANSACTION)),
        }
    }

    async fn exec(&mut self, out: &mut ReplyWriter) -> Outcome {
        let transaction = self.end_transaction("EXEC")?;
        let mut replies = Elements::new(&self.agent.budget);
        for (command, words) in transaction.commands()? {
            // The rights may have changed since it was queued, by a reload or by a queued `AUTH`.
            let authorized = self.authorize(command, words.borrow());
            if authorized.is_err() || !self.defer(command, words.borrow()) {
                replies.push_outcomes(self.writes.commit().await);
                let outcome = match authorized {
                    Ok(_) => self.run(out, command.run, command.arguments(words.borrow())).await,
                    Err(refusal) => Err(refusal),
                };
                replies.push_outcomes([outcome.inspect_err(|refusal| self.note(refusal))]);
            }
        }
        replies.push_outcomes(self.writes.commit().await);
        Ok(replies.finish())
    }

    fn end_transaction(&mut self, by: &str) -> Result<Transaction, Refusal> {
        self.transaction.take().ok_or_else(|| Refusal::err(format_args!("{by} without MULTI")))
    }
}
