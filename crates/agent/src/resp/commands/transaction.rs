//! `MULTI` and `EXEC`: commands that run in order on this node, with no isolation.

use super::table::Command;
use crate::resp::arguments::{Arguments, OwnedArguments};
use crate::resp::reply::{Outcome, Refusal, Reply, charge};
use crate::shared::Lease;

/// The overhead of a queued command: its place in the queue, and later its reply.
const ENTRY_BYTES: usize = 256;

/// The commands queued since `MULTI`. Invariant: it holds them all, or is aborted and holds none.
pub struct Transaction {
    queued: Option<Vec<(&'static Command, OwnedArguments)>>,
    lease: Lease,
}

impl Transaction {
    pub fn new(lease: Lease) -> Self {
        Self { queued: Some(Vec::new()), lease }
    }

    pub fn queue(&mut self, command: &'static Command, words: Arguments) -> Outcome {
        if let Some(queued) = &mut self.queued {
            let bytes = ENTRY_BYTES + words.owned_bytes();
            if let Err(refusal) = charge(&mut self.lease, bytes, "the transaction") {
                self.abort();
                return Err(refusal);
            }
            queued.push((command, words.to_owned()));
        }
        Ok(Reply::Status("QUEUED"))
    }

    pub fn abort(&mut self) {
        self.queued = None;
        self.lease.set(0);
    }

    /// What `EXEC` is to run.
    pub fn commands(&self) -> Result<&[(&'static Command, OwnedArguments)], Refusal> {
        let aborted = "EXECABORT Transaction discarded because of previous errors.";
        self.queued.as_deref().ok_or_else(|| Refusal::new(aborted.into()))
    }
}
