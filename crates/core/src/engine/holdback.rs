//! Write, then tell: a message is delivered only after the writes that its origin made before it.
//!
//! A batch says how many writes came before it. If this node's store lacks some, the batch waits
//! here, and the origin's later ones wait behind it. Relaying does not wait, nor does the store.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::Engine;
use crate::store::{Arrival, Section};
use crate::wire::Batch;
use crate::wire::batch::Writes;
use crate::{Alarm, Channel, Event, Gap, Host, PeerId, Time, Timer};

/// How long a message waits for writes. After that it is delivered without them.
pub const PATIENCE: Duration = Duration::from_secs(2);

/// One origin's batches on one lane.
type Stream = (Channel, PeerId);

/// Invariant: no queue is empty, `bytes` is the cost of their batches, and while there is a queue
/// an alarm is set for no later than the moment when its first batch has waited long enough.
#[derive(Default)]
pub(super) struct Holdback {
    /// Deliveries and gaps, each with the time at which it came.
    queues: BTreeMap<Stream, VecDeque<(Event, Time)>>,
    bytes: u64,
    has_alarm: bool,
}

impl Holdback {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The number of the first message of a stream that waits here.
    pub fn first_seq(&self, stream: Stream) -> Option<u64> {
        self.queues.get(&stream)?.iter().find_map(|(event, _)| match event {
            Event::Deliver { batch, .. } => Some(batch.seq),
            Event::Gap(gap) => gap.span.as_ref().map(|span| span.seqs.start),
            _ => None,
        })
    }

    fn push(&mut self, stream: Stream, event: Event, now: Time) {
        self.bytes += cost(&event);
        self.queues.entry(stream).or_default().push_back((event, now));
    }

    fn first(&self, stream: Stream) -> Option<&(Event, Time)> {
        self.queues.get(&stream)?.front()
    }

    fn pop(&mut self, stream: Stream) -> Option<Event> {
        let queue = self.queues.get_mut(&stream)?;
        let (event, _) = queue.pop_front()?;
        if queue.is_empty() {
            self.queues.remove(&stream);
        }
        self.bytes -= cost(&event);
        Some(event)
    }

    /// Sets the alarm, unless it is set or nothing waits.
    fn arm(&mut self, host: &mut dyn Host) {
        let firsts = self.queues.values().filter_map(|queue| queue.front());
        if !self.has_alarm
            && let Some(oldest) = firsts.map(|(_, came)| *came).min()
        {
            let alarm = Alarm { channel: Channel::HOLDBACK, timer: Timer::Upkeep };
            host.set_alarm(oldest + PATIENCE, alarm);
            self.has_alarm = true;
        }
    }
}

impl Engine {
    /// Whether any message waits here for its origin's writes.
    pub fn awaits_writes(&self) -> bool {
        !self.local.holdback.queues.is_empty()
    }

    /// Gives a lane's event to the driver, now or once the writes before it have arrived.
    #[inline]
    pub(super) fn deliver(&mut self, channel: Channel, event: Event, host: &mut dyn Host) {
        let (origin, is_due) = match &event {
            Event::Deliver { batch, .. } => {
                (batch.origin, self.arrival(batch, host.now()) == Arrival::Here)
            }
            Event::Gap(Gap { origin: Some((id, _)), .. }) if self.is_notice_for_others(*id) => {
                return;
            }
            Event::Gap(Gap { origin: Some((origin, _)), .. }) => (*origin, true),
            _ => return host.emit(channel, event),
        };
        let stream = (channel, origin);
        if is_due && self.local.holdback.first(stream).is_none() {
            return host.emit(channel, event);
        }
        self.local.holdback.push(stream, event, host.now());
        self.release(host.now(), host);
    }

    pub(super) fn on_holdback_alarm(&mut self, host: &mut dyn Host) {
        self.local.holdback.has_alarm = false;
        self.release(host.now(), host);
    }

    /// Delivers what need wait no longer, and what has waited long enough by `moment`.
    pub(super) fn release(&mut self, moment: Time, host: &mut dyn Host) {
        let held_bytes = self.local.holdback.bytes;
        for stream in Vec::from_iter(self.local.holdback.queues.keys().copied()) {
            while self.may_pass(stream, moment, host)
                && let Some(event) = self.local.holdback.pop(stream)
            {
                host.emit(stream.0, event);
            }
        }
        self.local.holdback.arm(host);
        // Flow control counts what is held, so publishers may be waiting for this.
        let is_large = held_bytes > self.stack().settings.retention_bytes / 64;
        if is_large && self.local.holdback.bytes < held_bytes {
            self.on_drained(host);
        }
    }

    /// Whether a stream's first event is to be delivered now. Says so if that is too early.
    fn may_pass(&mut self, stream: Stream, moment: Time, host: &mut dyn Host) -> bool {
        let (batch, came) = match self.local.holdback.first(stream) {
            Some((Event::Deliver { batch, .. }, came)) => (batch.clone(), *came),
            other => return other.is_some(),
        };
        let arrival = self.arrival(&batch, came);
        if arrival == Arrival::Awaited {
            let is_full = self.local.holdback.bytes > self.stack().settings.retention_bytes;
            let gives_up = is_full || moment - came >= PATIENCE;
            for (section, Writes { count, .. }) in needed(&batch) {
                self.ask_store(section, host, |store, cx| match gives_up {
                    true => store.excuse(batch.origin, count, cx.now),
                    false => store.close_hole(batch.origin, cx),
                });
            }
            if !gives_up {
                return false;
            }
        }
        if arrival != Arrival::Here {
            host.emit(stream.0, Event::AheadOfWrites(batch.origin, batch.count));
        }
        true
    }

    #[inline]
    fn arrival(&self, batch: &Batch, came: Time) -> Arrival {
        let arrivals =
            needed(batch).filter(|_| batch.origin != self.id()).map(|(section, writes)| {
                let is_older = came - Duration::from_millis(writes.age_ms) < self.local.since;
                Some(self.store(section)?.arrival(batch.origin, writes.count, is_older, came))
            });
        arrivals.flatten().max().unwrap_or(Arrival::Here)
    }
}

/// The writes of its origin that a batch follows, in each section.
#[inline]
fn needed(batch: &Batch) -> impl Iterator<Item = (Section, Writes)> {
    let sections = Section::ALL.into_iter().zip([batch.after_main, batch.after_numbered]);
    sections.filter_map(|(section, writes)| Some((section, writes?)))
}

fn cost(event: &Event) -> u64 {
    match event {
        Event::Deliver { batch, .. } => batch.cost(),
        _ => crate::wire::batch::OVERHEAD_BYTES,
    }
}
