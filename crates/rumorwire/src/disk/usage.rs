//! How much the stored rows take, and when it pays to shrink the database's file.
//!
//! Shrinking reads the whole database, so it is repeated only after a share of the rows has gone.

use std::fs::Metadata;

/// The file is packed only if that frees at least this much.
const LEAST_GAIN_BYTES: u64 = 1 << 20;
/// On a full disk, the file is trimmed each time that one part in this many has been deleted.
const TRIM_PARTS: u64 = 32;

pub(super) struct Usage {
    /// The present size of all keys and rows.
    bytes: u64,
    /// The most that they took since the file was last packed.
    peak: u64,
    trim_below: u64,
}

impl Usage {
    /// The peak is not stored, so it is guessed from the file. A packed file takes little more
    /// than twice its rows at worst, so it is not packed again at each start.
    pub fn new(bytes: u64, file: &Metadata) -> Self {
        #[cfg(unix)]
        let taken = std::os::unix::fs::MetadataExt::blocks(file) * 512;
        #[cfg(not(unix))]
        let taken = file.len() / 2;
        Self { bytes, peak: bytes.max(taken / 3 * 2), trim_below: u64::MAX }
    }

    pub fn add(&mut self, bytes: i64) {
        self.bytes = self.bytes.saturating_add_signed(bytes);
        self.peak = self.peak.max(self.bytes);
    }

    pub fn is_worth_packing(&self) -> bool {
        self.bytes < self.peak / 2 && self.peak - self.bytes >= LEAST_GAIN_BYTES
    }

    pub fn note_packed(&mut self) {
        self.peak = self.bytes;
    }

    /// Whether a full disk would gain from a trim.
    pub fn is_worth_trimming(&self) -> bool {
        self.bytes < self.trim_below
    }

    pub fn note_trimmed(&mut self) {
        self.trim_below = self.bytes - self.bytes / TRIM_PARTS;
    }

    /// Allows a trim again, because a failed transaction has left unused pages in the file.
    pub fn note_waste(&mut self) {
        self.trim_below = u64::MAX;
    }
}
