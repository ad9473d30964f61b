//! The count of clients on both ports together: `--max-clients`.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// File descriptors that are kept back for peers and the disk.
const RESERVED_FILES: u64 = 256;

/// Invariant: each open connection holds one of the `limit` permits.
pub struct Clients {
    limit: usize,
    permits: Arc<Semaphore>,
    accepted: AtomicU64,
    refused: AtomicU64,
}

impl Clients {
    /// Raises the process's limit on open files, and admits fewer clients if that is not enough.
    pub fn new(wanted: u32) -> Self {
        let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
        let needed = u64::from(wanted) + RESERVED_FILES;
        let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum.or(Some(needed)), maximum });
        let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let limit = (files - RESERVED_FILES.min(files / 2)).min(wanted.into()) as usize;
        if limit < wanted as usize {
            tracing::warn!(
                "admitting {limit} clients, not {wanted}: raise the limit on open files \
                 (`ulimit -n`) from {files} to {needed}"
            );
        }
        let permits = Arc::new(Semaphore::new(limit));
        Self { limit, permits, accepted: AtomicU64::new(0), refused: AtomicU64::new(0) }
    }

    /// A new client's id and a permit to hold while it stays, unless the limit is reached.
    pub fn admit(&self) -> Option<(u64, OwnedSemaphorePermit)> {
        let permit = self.permits.clone().try_acquire_owned();
        let permit = permit.inspect_err(|_| _ = self.refused.fetch_add(1, Relaxed)).ok()?;
        Some((self.accepted.fetch_add(1, Relaxed) + 1, permit))
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    pub fn connected(&self) -> usize {
        self.limit - self.permits.available_permits()
    }

    pub fn accepted(&self) -> u64 {
        self.accepted.load(Relaxed)
    }

    pub fn refused(&self) -> u64 {
        self.refused.load(Relaxed)
    }
}
