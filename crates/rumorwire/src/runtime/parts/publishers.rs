//! The calls to publish that wait: for their turn, for flow control, or for a confirmation.

use std::collections::HashMap;
use std::time::Duration;

use rumorwire_core::engine::RollCall;
use rumorwire_core::{Engine, MessageId, PeerId, Time};

/// After this much, a publisher yields at the end of a batch even if it need not wait. Relays and
/// subscribers then take each batch while it is still in the processor's cache.
const BURST_BYTES: usize = 224 << 10;

/// Invariant: a call is counted as waiting, or has a roll call, only until it ends or is dropped.
#[derive(Default)]
pub(crate) struct Publishers {
    /// What was published since a publisher last yielded.
    burst_bytes: usize,
    /// How many calls flow control holds back.
    waiting: usize,
    /// The node that last held one back, and when.
    held_by: Option<(PeerId, Time)>,
    roll_calls: HashMap<MessageId, RollCall>,
}

impl Publishers {
    /// Whether a publisher must first let the runtime's other tasks run.
    pub fn must_yield(&mut self, engine: &Engine) -> bool {
        // With several lanes, there may always be an unfinished batch, so the delay is capped.
        let is_between_batches = || !engine.has_draft() || self.burst_bytes >= 16 * BURST_BYTES;
        let must_yield = self.burst_bytes >= BURST_BYTES && is_between_batches();
        if must_yield {
            self.burst_bytes = 0;
        }
        must_yield
    }

    pub fn note_published(&mut self, payload: &[u8]) {
        self.burst_bytes += payload.len().max(128);
    }

    pub fn note_held(&mut self, by: PeerId, now: Time) {
        self.held_by = Some((by, now));
    }

    pub fn begin_wait(&mut self) {
        self.waiting += 1;
    }

    pub fn end_wait(&mut self) {
        self.waiting -= 1;
    }

    pub fn waiting(&self) -> usize {
        self.waiting
    }

    /// The node that publishers wait for, or did within the last second.
    pub fn waiting_for(&self, now: Time) -> Option<PeerId> {
        let is_current = |when: Time| self.waiting > 0 || now - when < Duration::from_secs(1);
        self.held_by.filter(|&(_, when)| is_current(when)).map(|(peer, _)| peer)
    }

    /// The record of which members have confirmed a message. It is created on first use.
    pub fn roll_call(&mut self, id: MessageId) -> &mut RollCall {
        self.roll_calls.entry(id).or_default()
    }

    pub fn note_confirmed(&mut self, id: MessageId, count: u64, holders: &[PeerId]) {
        self.roll_calls.entry(id).and_modify(|roll| roll.note(count, holders));
    }

    pub fn end_roll_call(&mut self, id: MessageId) -> RollCall {
        self.roll_calls.remove(&id).unwrap_or_default()
    }
}
