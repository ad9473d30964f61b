//! The buffer space that clients share: `--client-buffer-bytes`.
//!
//! *Room* is the part that is free. An idle connection holds nothing. A large request waits for
//! room before it is read. When room is short, buffers stay small and stalled clients are closed.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Result, ensure};
use tokio::time::{Instant, sleep};

use crate::settings::Usage;

/// The bytes that a connection may always buffer in each direction, even when there is no room.
pub const ALLOWANCE_BYTES: usize = 4 * 1024;

/// How long a client may wait for room, or hold buffers without progress while room is short.
pub const PATIENCE: Duration = Duration::from_secs(10);

/// What to tell a client for which no room came free.
pub const NO_ROOM: &str = "the agent's client buffers are full (--client-buffer-bytes); try again";

/// The overhead of one of the store's keys while it is being listed or written.
pub const KEY_BYTES: usize = 256;

const MIN_BYTES: u64 = 1 << 20;
const FRAMING_BYTES: u64 = 256 * 1024;
const STRIDE: usize = 4;
const RETRY: Duration = Duration::from_millis(20);

/// Counts the bytes in all connections' buffers. Invariant: `used` is the sum of all leases.
pub struct Budget {
    limit: usize,
    share: usize,
    used: AtomicUsize,
    evicted: AtomicU64,
}

/// One buffer's part of the budget, given back when dropped.
pub struct Lease {
    budget: Arc<Budget>,
    bytes: usize,
}

impl Budget {
    pub fn new(limit: u64, max_message: u64) -> Result<Self> {
        let least = MIN_BYTES.max(2 * max_message);
        ensure!(
            limit >= least,
            Usage(format!(
                "--client-buffer-bytes must be at least 1MiB and twice --max-message: {least} bytes"
            ))
        );
        Ok(Self {
            limit: limit.try_into()?,
            share: (limit / 4).max(max_message + FRAMING_BYTES).try_into()?,
            used: AtomicUsize::new(0),
            evicted: AtomicU64::new(0),
        })
    }

    pub fn lease(self: &Arc<Self>) -> Lease {
        Lease { budget: self.clone(), bytes: 0 }
    }

    /// A lease of `bytes`, capped at [`Self::share`], if there is room within [`PATIENCE`].
    pub async fn reserve(self: &Arc<Self>, bytes: usize) -> Option<Lease> {
        let mut lease = self.lease();
        lease.grow(bytes.min(self.share)).await.then_some(lease)
    }

    /// The most that one command, transaction or backlog of replies may take.
    pub fn share(&self) -> usize {
        self.share
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    /// Whether room is short: less than one [`Self::share`] is free.
    fn is_tight(&self) -> bool {
        self.used() + self.share > self.limit
    }

    /// How much to buffer at once: `wanted`, or only [`ALLOWANCE_BYTES`] while room is short.
    pub fn step(&self, wanted: usize) -> usize {
        if self.is_tight() { ALLOWANCE_BYTES } else { wanted }
    }

    /// As [`step`](Self::step), but more while nearly all is free. That saves system calls under
    /// load, and cannot add up to much however many clients are busy.
    pub fn stride(&self, wanted: usize) -> usize {
        if self.used() + wanted * STRIDE <= self.limit / 8 {
            wanted * STRIDE
        } else {
            self.step(wanted)
        }
    }

    /// Counts a connection as evicted for stalling, and returns the error that closes it.
    pub fn evict(&self) -> io::Error {
        self.evicted.fetch_add(1, Relaxed);
        io::Error::new(io::ErrorKind::TimedOut, "it stalled on buffer space that others need")
    }

    /// Decides about a connection that has stalled: it is closed only if room is short.
    pub fn evict_if_tight(&self) -> io::Result<()> {
        if self.is_tight() { Err(self.evict()) } else { Ok(()) }
    }

    pub fn evicted(&self) -> u64 {
        self.evicted.load(Relaxed)
    }
}

impl Lease {
    pub fn budget(&self) -> &Budget {
        &self.budget
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Records memory that is already in use, even if that exceeds the limit.
    pub fn set(&mut self, bytes: usize) {
        if bytes > self.bytes {
            self.budget.used.fetch_add(bytes - self.bytes, Relaxed);
        } else if bytes < self.bytes {
            self.budget.used.fetch_sub(self.bytes - bytes, Relaxed);
        }
        self.bytes = bytes;
    }

    /// Grows to `bytes` if there is room now.
    pub fn try_grow(&mut self, bytes: usize) -> bool {
        let Budget { used, limit, .. } = &*self.budget;
        let more = bytes.saturating_sub(self.bytes);
        let free = more == 0 || bytes <= ALLOWANCE_BYTES;
        let grow = |used: usize| Some(used + more).filter(|used| free || used <= limit);
        let granted = used.fetch_update(Relaxed, Relaxed, grow).is_ok();
        if granted {
            self.bytes += more;
        }
        granted
    }

    /// Grows to `bytes` if there is room within [`PATIENCE`].
    pub async fn grow(&mut self, bytes: usize) -> bool {
        let started = Instant::now();
        while !self.try_grow(bytes) {
            if started.elapsed() > PATIENCE {
                return false;
            }
            sleep(RETRY).await;
        }
        true
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.set(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_budget_grants_only_the_allowance_until_a_lease_ends() {
        let budget = Arc::new(Budget::new(MIN_BYTES, 1000).unwrap());
        let (mut first, mut second) = (budget.lease(), budget.lease());
        assert!(first.try_grow(MIN_BYTES as usize) && budget.is_tight());
        assert!(second.try_grow(ALLOWANCE_BYTES));
        assert!(!second.try_grow(ALLOWANCE_BYTES + 1));
        drop(first);
        assert!(second.try_grow(100_000) && !budget.is_tight());
        assert_eq!(budget.used(), 100_000);
    }
}
