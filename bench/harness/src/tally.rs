//! Counts what each node receives, and checks its order and content.

use std::{
    collections::BTreeMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Instant,
};

use tokio::sync::Notify;

use crate::{Load, payload::Payloads};

/// One node's count. A contender gives it every payload that the node delivers.
pub struct Tally {
    node: usize,
    board: Arc<Board>,
    /// For each publisher, the ranges of sequence numbers that were passed over: start to end.
    holes: Vec<BTreeMap<u64, u64>>,
}

impl Tally {
    #[inline]
    pub fn record(&mut self, payload: &[u8]) {
        let board = &*self.board;
        let score = &board.scores[self.node];
        let header = board.payloads.check(payload);
        let Some(header) = header.filter(|header| header.publisher < self.holes.len()) else {
            return increment(&score.faults);
        };
        // Only some contenders deliver a node's own messages to it, so those are never counted.
        if header.publisher == self.node {
            return;
        }
        let next = &score.next[header.publisher].0;
        let expected = next.load(Relaxed);
        let holes = &mut self.holes[header.publisher];
        if header.sequence >= expected {
            if header.sequence > expected {
                holes.insert(expected, header.sequence);
            }
            next.store(header.sequence + 1, Relaxed);
            if (expected ^ (header.sequence + 1)) >= board.wake_every {
                board.progress[header.publisher].notify_one();
            }
        } else if fill(holes, header.sequence) {
            increment(&score.reordered);
        } else {
            return increment(&score.faults);
        }
        increment(&score.delivered);
        if header.sent_ns != 0 {
            let arrival = Arrival { sent_ns: header.sent_ns, received_ns: board.now_ns() };
            score.arrivals.lock().expect("no holder panics").push(arrival);
        }
    }

    /// Takes a node that was killed on purpose out of the count.
    pub fn excuse(self) {
        self.board.scores[self.node].excused.store(true, Relaxed);
    }
}

/// The scores of all nodes.
pub(crate) struct Board {
    pub payloads: Payloads,
    /// Wakes a publisher that waits for its window.
    pub progress: Vec<Notify>,
    pub stopped: AtomicBool,
    /// How often a window stood still for so long that its publisher went on.
    pub stalls: AtomicU64,
    scores: Vec<Score>,
    published: Vec<Padded>,
    /// A power of two: a receiver wakes the publisher when it passes a multiple of this.
    wake_every: u64,
    started: Instant,
}

/// Each score has one writer, and cache lines of its own.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Score {
    pub delivered: AtomicU64,
    pub reordered: AtomicU64,
    /// Payloads that came damaged, or twice.
    pub faults: AtomicU64,
    pub arrivals: Mutex<Vec<Arrival>>,
    next: Vec<Padded>,
    excused: AtomicBool,
}

#[derive(Clone, Copy)]
pub(crate) struct Arrival {
    pub sent_ns: u64,
    pub received_ns: u64,
}

#[derive(Default)]
#[repr(align(64))]
struct Padded(AtomicU64);

impl Board {
    pub fn new(load: &Load) -> (Arc<Self>, Vec<Tally>) {
        let per_publisher = || (0..load.publishers).map(|_| Padded::default()).collect();
        let score = |_| Score { next: per_publisher(), ..Score::default() };
        let board = Arc::new(Self {
            payloads: Payloads::new(load.payload_bytes),
            progress: (0..load.publishers).map(|_| Notify::new()).collect(),
            stopped: AtomicBool::new(false),
            stalls: AtomicU64::new(0),
            scores: (0..load.nodes).map(score).collect(),
            published: per_publisher(),
            wake_every: match load.window {
                0 => 1 << 63,
                window => window.div_ceil(4).next_power_of_two(),
            },
            started: Instant::now(),
        });
        let holes = vec![BTreeMap::new(); load.publishers];
        let tally = |node| Tally { node, board: board.clone(), holes: holes.clone() };
        let tallies = (0..load.nodes).map(tally).collect();
        (board, tallies)
    }

    pub fn now_ns(&self) -> u64 {
        self.started.elapsed().as_nanos() as u64
    }

    #[inline]
    pub fn count_published(&self, publisher: usize) {
        increment(&self.published[publisher].0);
    }

    /// The scores that count, each with its node.
    pub fn scores(&self) -> impl Iterator<Item = (usize, &Score)> {
        self.scores.iter().enumerate().filter(|(_, score)| !score.excused.load(Relaxed))
    }

    pub fn total(&self, field: impl Fn(&Score) -> &AtomicU64) -> u64 {
        self.scores().map(|(_, score)| field(score).load(Relaxed)).sum()
    }

    /// How far the slowest receiver has come in a publisher's sequence.
    pub fn slowest(&self, publisher: usize) -> u64 {
        let receivers = self.scores().filter(|(node, _)| *node != publisher);
        receivers.map(|(_, score)| score.next[publisher].0.load(Relaxed)).min().unwrap_or(0)
    }

    /// Deliveries that are still owed.
    pub fn missing(&self) -> u64 {
        let owed = |node: usize| -> u64 {
            let others = self.published.iter().enumerate().filter(|(from, _)| *from != node);
            others.map(|(_, count)| count.0.load(Relaxed)).sum()
        };
        self.scores()
            .map(|(node, score)| owed(node).saturating_sub(score.delivered.load(Relaxed)))
            .sum()
    }
}

/// Cheaper than `fetch_add`, and right for a counter with one writer.
#[inline]
fn increment(counter: &AtomicU64) {
    counter.store(counter.load(Relaxed) + 1, Relaxed);
}

/// Takes a late arrival out of its hole. False if it is in no hole, and so is a duplicate.
fn fill(holes: &mut BTreeMap<u64, u64>, sequence: u64) -> bool {
    let hole = holes.range(..=sequence).next_back().filter(|(_, end)| sequence < **end);
    let Some((&start, &end)) = hole else { return false };
    holes.remove(&start);
    holes.extend([(start, sequence), (sequence + 1, end)].into_iter().filter(|(a, b)| a < b));
    true
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::payload::Header;

    /// Publishes five messages and delivers `sequences`. Returns missing, reordered and faults.
    fn count(sequences: &[u64], alter: fn(&mut Vec<u8>)) -> [u64; 3] {
        let load = Load::parse(["nodes=2".to_owned()].into_iter()).unwrap();
        let (board, mut tallies) = Board::new(&load);
        (0..5).for_each(|_| board.count_published(0));
        let mut payload = Vec::new();
        for &sequence in sequences {
            board.payloads.write(Header { publisher: 0, sequence, sent_ns: 0 }, &mut payload);
            alter(&mut payload);
            tallies.iter_mut().for_each(|tally| tally.record(&payload));
        }
        [board.missing(), board.total(|score| &score.reordered), board.total(|score| &score.faults)]
    }

    #[test]
    fn a_whole_stream_is_clean() {
        assert_eq!(count(&[0, 1, 2, 3, 4], |_| {}), [0, 0, 0]);
    }

    #[test]
    fn a_hole_and_a_missing_tail_are_lost() {
        assert_eq!(count(&[0, 2, 3], |_| {}), [2, 0, 0]);
    }

    #[test]
    fn late_messages_are_reordered_but_not_lost() {
        assert_eq!(count(&[4, 2, 0, 3, 1], |_| {}), [0, 4, 0]);
    }

    #[test]
    fn a_duplicate_does_not_make_up_for_a_loss() {
        assert_eq!(count(&[0, 3, 1, 1, 4], |_| {}), [1, 1, 1]);
    }

    #[test]
    fn a_damaged_payload_is_lost() {
        assert_eq!(count(&[0, 1, 2, 3, 4], |payload| payload[255] ^= 1), [5, 0, 10]);
    }
}
