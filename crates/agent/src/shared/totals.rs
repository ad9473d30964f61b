//! What the Redis port has done since the agent's start, for `INFO`.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Clone, Copy)]
pub enum Total {
    Commands,
    Errors,
    BytesIn,
    BytesOut,
    /// Reads that found their key.
    Hits,
    Misses,
}

#[derive(Default)]
pub struct Totals([AtomicU64; 6]);

impl Totals {
    pub fn add(&self, total: Total, more: usize) {
        self.0[total as usize].fetch_add(more as u64, Relaxed);
    }

    pub fn get(&self, total: Total) -> u64 {
        self.0[total as usize].load(Relaxed)
    }
}
