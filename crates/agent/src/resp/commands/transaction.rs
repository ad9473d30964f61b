//! `MULTI` and `EXEC`: commands that run in order on this node, with no isolation.

use super::{Command, Writes};
use crate::resp::arguments::{Arguments, OwnedArguments};
use crate::resp::reply::{Elements, Outcome, Refusal, Reply};
use crate::resp::session::Session;
use crate::shared::Lease;

/// What a queued command costs beside its words: its place in the queue, and later its reply.
const ENTRY_BYTES: usize = 256;

/// The commands queued since `MULTI`.
pub struct Transaction {
    /// None once a command was refused: `EXEC` will then run nothing.
    queued: Option<Vec<(&'static Command, OwnedArguments)>>,
    lease: Lease,
    limit: usize,
}

impl Transaction {
    pub fn queue(&mut self, command: &'static Command, words: Arguments) -> Outcome {
        if let Some(queued) = &mut self.queued {
            let held = self.lease.bytes() + ENTRY_BYTES + words.owned_bytes();
            if held > self.limit {
                self.doom();
                return Err(Refusal::too_large("the transaction", self.limit));
            }
            if !self.lease.try_grow(held) {
                self.doom();
                return Err(Refusal::no_room());
            }
            queued.push((command, words.to_owned()));
        }
        Ok(Reply::Status("QUEUED"))
    }

    pub fn doom(&mut self) {
        self.queued = None;
        self.lease.set(0);
    }
}

pub fn multi(session: &mut Session, _: Arguments) -> Outcome {
    if session.transaction.is_some() {
        return Err(Refusal::err("MULTI calls can not be nested"));
    }
    let budget = &session.agent.budget;
    let (lease, limit) = (budget.lease(), budget.share());
    session.transaction = Some(Transaction { queued: Some(Vec::new()), lease, limit });
    Ok(Reply::OK)
}

pub fn discard(session: &mut Session, _: Arguments) -> Outcome {
    session.transaction.take().ok_or_else(|| Refusal::err("DISCARD without MULTI"))?;
    Ok(Reply::OK)
}

/// Runs the open transaction.
pub async fn exec(session: &mut Session) -> Outcome {
    let open = session.transaction.take().ok_or_else(|| Refusal::err("EXEC without MULTI"))?;
    let Some(queued) = &open.queued else {
        return Err(Refusal("EXECABORT Transaction discarded because of previous errors.".into()));
    };
    let mut replies = Elements::new(&session.agent.budget);
    let mut writes = Writes::default();
    for (command, words) in queued {
        if !writes.defer(&session.agent, command, words.borrow()) {
            settle(&mut writes, &mut replies).await;
            replies.push_or_error(super::run(session, command, words.borrow()).await.into());
        }
    }
    settle(&mut writes, &mut replies).await;
    Ok(replies.finish())
}

async fn settle(writes: &mut Writes, replies: &mut Elements) {
    for outcome in writes.commit().await {
        replies.push_or_error(outcome.into());
    }
}
