//! Confirmations: counts and names the nodes that hold a message whose publisher asked for that.
//!
//! A node reports only to the peer that first gave it the message, whatever happens to the tree
//! afterwards. So no node is counted twice, and the origin hears only from its neighbours.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::wire::plumtree::Confirm;
use crate::wire::{Batch, Message};
use crate::{Context, Event, MAX_MEMBERS, PeerId, Time, Timer};

const MAX_TALLIES: usize = 16_384;
const MAX_REPORTERS: usize = 256;
const LIFETIME: Duration = Duration::from_secs(300);
/// How long reports are gathered, so that those of nearby nodes go on in one frame.
const GATHER: Duration = Duration::from_millis(2);

#[derive(Default)]
pub(super) struct Tallies {
    /// By the message's origin and number.
    tallies: BTreeMap<(PeerId, u64), Tally>,
    unreported: Vec<(PeerId, u64)>,
}

struct Tally {
    source: PeerId,
    opened: Time,
    reports: Vec<(PeerId, u64)>,
    /// The holders that the next report names.
    holders: Vec<PeerId>,
    is_reported: bool,
}

impl Tallies {
    pub fn open(&mut self, batch: &Batch, source: PeerId, cx: &mut Context) {
        if self.tallies.len() >= MAX_TALLIES {
            let mut opened: Vec<Time> = self.tallies.values().map(|tally| tally.opened).collect();
            let cutoff = *opened.select_nth_unstable(MAX_TALLIES / 4).1;
            self.tallies.retain(|_, tally| tally.opened > cutoff);
        }
        let key = (batch.origin, batch.end().seq.saturating_sub(1));
        let (reports, holders) = (Vec::new(), Vec::new());
        let tally = Tally { source, opened: cx.now, reports, holders, is_reported: true };
        self.tallies.insert(key, tally);
        self.report_soon(key, cx);
    }

    pub fn on_confirm(&mut self, from: PeerId, confirm: &Confirm, cx: &mut Context) {
        let key = (confirm.origin, confirm.seq);
        let Some(tally) = self.tallies.get_mut(&key) else { return };
        if let Some((_, count)) = tally.reports.iter_mut().find(|(peer, _)| *peer == from) {
            *count = confirm.count.max(*count);
        } else if tally.reports.len() < MAX_REPORTERS {
            tally.reports.push((from, confirm.count));
            tally.holders.push(from);
        }
        let room = MAX_MEMBERS.saturating_sub(tally.holders.len());
        tally.holders.extend(confirm.holders.iter().take(room));
        self.report_soon(key, cx);
    }

    pub fn report(&mut self, cx: &mut Context) {
        for (origin, seq) in std::mem::take(&mut self.unreported) {
            let Some(tally) = self.tallies.get_mut(&(origin, seq)) else { continue };
            tally.is_reported = true;
            let count = tally.reports.iter().map(|(_, count)| *count).fold(1, u64::saturating_add);
            let holders = std::mem::take(&mut tally.holders);
            if origin == cx.me {
                cx.emit(Event::Confirmed { seq, count, holders });
            } else {
                let confirm = Confirm { origin, seq, count, holders };
                cx.send(tally.source, Message::Confirm(Box::new(confirm)));
            }
        }
    }

    pub fn expire(&mut self, now: Time) {
        self.tallies.retain(|_, tally| now - tally.opened < LIFETIME);
    }

    fn report_soon(&mut self, key: (PeerId, u64), cx: &mut Context) {
        if self.tallies.get_mut(&key).is_some_and(|tally| std::mem::take(&mut tally.is_reported)) {
            if self.unreported.is_empty() {
                cx.set_timer(Timer::Report, GATHER);
            }
            self.unreported.push(key);
        }
    }
}
