//! The writes that wait for the disk writer, and what it last reported.

use std::task::{Poll, Waker};

use rumorwire_core::store::{Full, Section, Write};
use tokio::sync::oneshot;

use crate::{Error, Result};

/// The most entries that are read or written in one turn at the node's lock.
pub(crate) const SLICE: usize = 256;
/// Writers wait while this much waits for the disk.
const QUEUE_BYTES: u64 = 8 << 20;
const MAX_MET: usize = 8;

type Answers = Vec<Result<bool>>;
/// One caller's writes to one section, and where their answers go.
type Job = (Section, Vec<Result<Write>>, oneshot::Sender<Answers>);

/// The queue is open while the disk writer runs, and so never without a data directory.
///
/// Invariant: `unanswered` counts every write from when it is queued until its save has ended.
#[derive(Default)]
pub(crate) struct DiskQueue {
    is_open: bool,
    is_closed: bool,
    jobs: Vec<Job>,
    bytes: u64,
    unanswered: u64,
    writer: Option<Waker>,
    /// The addresses of new neighbours. They are noted at once, as a neighbour may soon be gone.
    met: Vec<String>,
    has_met: bool,
    /// Why the last save failed, if it did.
    failure: Option<String>,
    /// Why the disk is full or failing, if it is.
    error: Option<String>,
}

impl DiskQueue {
    pub fn open(&mut self) {
        self.is_open = true;
    }

    /// Closes the queue for good, and returns its contents. Dropping those fails the queued writes.
    pub fn close(&mut self) -> Self {
        std::mem::replace(self, Self { is_closed: true, has_met: self.has_met, ..Self::default() })
    }

    pub fn is_open(&self) -> bool {
        self.is_open
    }

    /// Whether there was a disk writer, and it has ended.
    pub fn is_closed(&self) -> bool {
        self.is_closed
    }

    pub fn has_room(&self) -> bool {
        self.bytes < QUEUE_BYTES
    }

    /// Queues writes. Returns where their answers will come, and the disk writer if it sleeps.
    pub fn push(
        &mut self,
        section: Section,
        writes: Vec<Result<Write>>,
    ) -> (oneshot::Receiver<Answers>, Option<Waker>) {
        let (sender, receiver) = oneshot::channel();
        self.bytes += writes.iter().map(|it| it.as_ref().map_or(1, Write::cost)).sum::<u64>();
        self.unanswered += writes.len() as u64;
        self.jobs.push((section, writes, sender));
        (receiver, self.writer.take())
    }

    pub fn poll_queued(&mut self, waker: &Waker) -> Poll<()> {
        self.writer = self.jobs.is_empty().then(|| waker.clone());
        if self.jobs.is_empty() { Poll::Pending } else { Poll::Ready(()) }
    }

    pub fn take_jobs(&mut self) -> Vec<Job> {
        debug_assert_eq!(self.unanswered, self.jobs.iter().map(|job| job.1.len() as u64).sum());
        self.bytes = 0;
        std::mem::take(&mut self.jobs)
    }

    /// A save of this many writes has ended.
    pub fn note_saved(&mut self, writes: usize, failure: Option<String>, error: Option<&str>) {
        self.unanswered -= writes as u64;
        (self.failure, self.error) = (failure, error.map(Into::into));
    }

    pub fn unanswered(&self) -> u64 {
        self.unanswered
    }

    pub fn failure(&self) -> Option<&str> {
        self.failure.as_deref()
    }

    pub fn error(&self) -> Option<String> {
        self.error.clone()
    }

    /// Notes a new neighbour's address for the data directory, if there is one.
    pub fn meet(&mut self, addr: String) {
        if self.is_open {
            self.met.truncate(MAX_MET - 1);
            self.met.insert(0, addr);
            self.has_met = true;
        }
    }

    pub fn take_met(&mut self) -> Vec<String> {
        std::mem::take(&mut self.met)
    }

    /// Whether it has noted any neighbour since the node's start.
    pub fn has_met(&self) -> bool {
        self.has_met
    }
}

pub(crate) fn refusal(Full { of_tombstones, used, limit }: Full) -> Error {
    let what = if of_tombstones { "certificates of deleted keys" } else { "keys and values" };
    Error::StoreFull { what, used, limit }
}
