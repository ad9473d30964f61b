//! Whether a replica can be believed: has it loaded the store, and has it been away too long?
//!
//! Absence is measured by the store's [`History`], which counts only while replicas run. No wall
//! clock enters into it, and a cluster that was switched off has not aged at all.

use std::time::Duration;

use super::Store;
use super::clock::{TOLERANCE, rounded};
use super::readiness::Readiness;
use super::sweep::SWEEP_ENTRIES;
use crate::membership::FIRST_NODE_WAIT;
use crate::wire::Message;
use crate::wire::store::{Exchange, History, Step};
use crate::{Context, Event, PeerId, Time, Timer, micros};

/// How often a replica that is not ready asks its neighbours.
const PROBE_PERIOD: Duration = Duration::from_millis(200);
/// Empty nodes do not found a store if one of them has heard from a ready replica within this time...
const READY_MEMORY: Duration = Duration::from_secs(30);
/// ...or within this time had a neighbour that had yet to say what it is.
const DOUBT_MEMORY: Duration = Duration::from_millis(600);
/// A round that is this late shows that the process stood still. What it reads for as long again
/// may have waited in its sockets all that time.
const STALL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Standing {
    pub history: History,
    pub ready: bool,
    /// The clock when it lost touch, or 0 if it never was in touch. `None` while it is.
    pub parted: Option<u64>,
    /// Up to when the history is counted.
    counted_to: Time,
    /// Until then, the ages and times left in frames may be out of date.
    stale_until: Time,
    /// Whether this process has had all that some ready replica had.
    caught_up: bool,
    /// Whether this process found no store to load.
    is_founder: bool,
    in_touch_since: Option<Time>,
    /// Until then a ready replica may exist, so this one must not found the store.
    hope_until: Time,
    /// While it is not ready: the neighbours that it has heard from.
    heard: Vec<PeerId>,
    probing: bool,
    setting_aside: Option<Purge>,
}

/// How far the setting aside of old values has come.
struct Purge {
    /// Values stamped before this go.
    before: u64,
    next_hash: u64,
    count: u64,
    /// The peer's history, which becomes this node's at the end.
    history: History,
}

impl Standing {
    pub fn new(history: History, ready: bool, parted: u64) -> Self {
        Self { history, ready, parted: Some(parted), ..Self::default() }
    }

    pub fn has_caught_up(&self) -> bool {
        self.caught_up
    }

    /// Whether frames that it reads now may be from before a stall.
    pub fn may_read_stale(&self, now: Time) -> bool {
        now < self.stale_until
    }

    pub fn start(&mut self, now: Time) {
        self.counted_to = now;
    }

    pub fn is_founder(&self) -> bool {
        self.is_founder
    }

    pub fn is_setting_aside(&self) -> bool {
        self.setting_aside.is_some()
    }
}

impl Store {
    /// Whether its answers mean something: it has synced once, was read from disk, or founded the
    /// store. When this changes, [`Event::Changed`] is emitted.
    pub fn is_ready(&self) -> bool {
        self.standing.ready
    }

    pub(super) fn on_caught_up(&mut self, cx: &mut Context) {
        self.standing.caught_up = true;
        if !self.is_ready() {
            self.become_ready(cx);
        }
    }

    /// Sends a step, with this replica's standing.
    pub(super) fn send(&mut self, to: PeerId, step: Step, cx: &mut Context) {
        self.count_time(cx.now);
        let Standing { history, ready, hope_until, .. } = self.standing;
        let hope_until = hope_until.max(cx.first_from.unwrap_or(Time::LONG_AGO));
        let hope_us = if ready {
            u64::from(!self.has_found_cluster(cx.now))
        } else {
            micros(hope_until - cx.now)
        };
        let clock = self.clock.tick(cx);
        let exchange = Exchange { clock, history, ready, hope_us, step: Some(step) };
        cx.send(to, Message::Exchange(Box::new(exchange)));
    }

    /// Takes in a peer's standing, and says whether the two may exchange entries.
    pub(super) fn meet(&mut self, peer: PeerId, exchange: &Exchange, cx: &mut Context) -> bool {
        self.observe(exchange.clock, peer, cx);
        self.count_time(cx.now);
        let (mine, theirs) = (self.standing.history, exchange.history);
        let horizon = self.config.horizon();
        if self.standing.is_setting_aside() || theirs.absence(mine, horizon).is_some() {
            return false;
        }
        if let Some(absence) = mine.absence(theirs, horizon) {
            self.begin_setting_aside(peer, theirs, absence, cx);
            return false;
        }
        let standing = &mut self.standing;
        standing.history.merge(theirs);
        if !cx.neighbors().is_empty() {
            standing.parted = None;
            standing.in_touch_since.get_or_insert(cx.now);
        }
        if !standing.ready {
            if cx.neighbors().contains(&peer) && !standing.heard.contains(&peer) {
                standing.heard.push(peer);
            }
            // Less its time on the wire, or an echo would keep the hope alive.
            let hope = Duration::from_micros(exchange.hope_us).saturating_sub(cx.round_trip(peer));
            let hope = if exchange.ready { READY_MEMORY } else { hope.min(READY_MEMORY) };
            self.hope_for(hope, cx);
        }
        true
    }

    /// Moves the clock past a peer's time. False if that is absurd.
    pub(super) fn observe(&mut self, time: u64, peer: PeerId, cx: &mut Context) -> bool {
        let Some(lead) = self.clock.observe(time, cx) else { return false };
        if lead > TOLERANCE {
            cx.emit(Event::Warning(format!(
                "the store's clock on {} is {} ahead of this node's: some member's clock is or \
                 was wrong. This node follows it, so that later writes still win",
                super::name_of(peer, cx),
                rounded(lead),
            )));
        }
        true
    }

    pub(super) fn on_isolated(&mut self, cx: &Context) {
        self.count_time(cx.now);
        self.standing.parted.get_or_insert(self.clock.read(cx));
        self.standing.in_touch_since = None;
    }

    /// Adds the time since the last call to the history, less any for which the process stood still.
    pub(super) fn count_time(&mut self, now: Time) {
        let Standing { history, counted_to, stale_until, parted, .. } = &mut self.standing;
        let elapsed = now - std::mem::replace(counted_to, now);
        let longest_round = self.config.period * 5 / 4;
        if elapsed > longest_round + STALL {
            *stale_until = now + STALL;
            self.pulls.abandon(|_| true);
        }
        let elapsed_us = micros(elapsed.min(longest_round));
        if history.founded != 0 {
            history.running_us = history.running_us.saturating_add(elapsed_us);
            if parted.is_none() {
                history.together_us = history.together_us.saturating_add(elapsed_us);
            }
        }
    }

    pub(super) fn arm_probe(&mut self, cx: &mut Context) {
        if !self.is_in_step() && !std::mem::replace(&mut self.standing.probing, true) {
            let first_from = cx.first_from.filter(|from| *from > cx.now).unwrap_or(Time::NEVER);
            cx.set_timer(Timer::Retry, PROBE_PERIOD.min(first_from - cx.now));
        }
    }

    /// Founds the store if no one seems to have it, and else asks the neighbours again.
    pub(super) fn probe(&mut self, cx: &mut Context) {
        self.standing.probing = false;
        if self.is_ready() || self.standing.is_setting_aside() {
            return;
        }
        let standing = &mut self.standing;
        standing.heard.retain(|peer| cx.neighbors().contains(peer));
        if standing.heard.len() < cx.neighbors().len() {
            standing.hope_until = standing.hope_until.max(cx.now + DOUBT_MEMORY);
        }
        let hope = standing.hope_until - cx.now;
        standing.is_founder = match (cx.first_from, standing.in_touch_since) {
            // Newcomers may keep coming, so the first node waits only for word of a ready replica.
            (Some(from), _) => from <= cx.now && hope <= DOUBT_MEMORY,
            // One of the two is a seed, so an existing cluster would have dialled it by now.
            (None, Some(since)) => cx.now - since >= FIRST_NODE_WAIT && hope.is_zero(),
            (None, None) => false,
        };
        if standing.is_founder {
            self.become_ready(cx);
        } else {
            self.greet_neighbors(cx);
        }
    }

    /// News that a ready replica may exist is passed on at once, as others may be about to found.
    fn hope_for(&mut self, hope: Duration, cx: &mut Context) {
        let left = self.standing.hope_until - cx.now;
        self.standing.hope_until = cx.now + hope.max(left);
        if left < PROBE_PERIOD && hope > left + PROBE_PERIOD {
            self.greet_neighbors(cx);
        }
    }

    /// Sets aside some more of the old values, if that has begun.
    pub(super) fn continue_setting_aside(&mut self, cx: &mut Context) {
        let Some(purge) = &mut self.standing.setting_aside else { return };
        let rest = self.table.active.range(purge.next_hash, u64::MAX);
        let slice: Vec<_> = rest.take(SWEEP_ENTRIES).cloned().collect();
        for entry in slice.iter().filter(|it| it.is_value() && it.stamp.time < purge.before) {
            self.table.remove(entry);
            if let Some(journal) = &mut self.table.journal {
                journal.aside.push(entry.clone());
            }
            purge.count += 1;
        }
        if let Some(last) = slice.get(SWEEP_ENTRIES - 1) {
            purge.next_hash = last.hash();
            return;
        }
        let fate = match self.table.journal {
            Some(_) => "set aside in the data directory",
            None => "dropped, as there is no data directory to set them aside in",
        };
        cx.emit(Event::Warning(format!("{} old keys of the store were {fate}", purge.count)));
        self.standing.history.merge(purge.history);
        self.standing.setting_aside = None;
        self.greet_neighbors(cx);
    }

    fn begin_setting_aside(
        &mut self,
        peer: PeerId,
        history: History,
        absence: Duration,
        cx: &mut Context,
    ) {
        cx.emit(Event::Warning(format!(
            "this node was away for {} while {} went on, which is longer than deletions are \
             remembered: it sets its old keys aside and takes the cluster's",
            rounded(absence),
            super::name_of(peer, cx),
        )));
        // No certificate can have been forgotten for a younger value, nor issued for one that was
        // written out of touch.
        let forgotten = self.clock.read(cx).saturating_sub(micros(self.config.horizon()));
        let before = forgotten.min(self.standing.parted.unwrap_or(u64::MAX).saturating_add(1));
        self.standing.setting_aside = Some(Purge { before, next_hash: 0, count: 0, history });
        self.standing.ready = false;
        (self.standing.caught_up, self.standing.is_founder) = (false, false);
        self.readiness = Readiness::new(cx.now);
        self.standing.hope_until = cx.now + READY_MEMORY;
        self.pulls.abandon(|_| true);
        self.parked.clear();
        self.table.watchers.lag_all();
    }

    fn become_ready(&mut self, cx: &mut Context) {
        self.count_time(cx.now);
        self.standing.ready = true;
        if self.standing.history.founded == 0 {
            self.standing.history.founded = self.clock.tick(cx);
        }
        self.table.watchers.wake_all();
        self.greet_neighbors(cx);
    }

    fn greet_neighbors(&mut self, cx: &mut Context) {
        for &neighbor in cx.neighbors() {
            self.open_round(neighbor, cx);
        }
    }
}

impl History {
    /// For how long this replica was off, or cut off alone, while `other` went on with the same
    /// store, if that is beyond the horizon. Of two replicas it holds for at most one.
    fn absence(self, other: Self, horizon: Duration) -> Option<Duration> {
        let lag = |mine: u64, theirs: u64| {
            Some(Duration::from_micros(theirs.saturating_sub(mine))).filter(|lag| *lag > horizon)
        };
        if self.founded != other.founded || lag(other.running_us, self.running_us).is_some() {
            return None;
        }
        lag(self.running_us, other.running_us).or(lag(self.together_us, other.together_us))
    }

    /// Stores that were founded apart become one, which goes by the older's history.
    fn merge(&mut self, other: Self) {
        if other.founded == self.founded {
            self.running_us = self.running_us.max(other.running_us);
            self.together_us = self.together_us.max(other.together_us);
        } else if other.founded != 0 && (self.founded == 0 || other.founded < self.founded) {
            *self = other;
        }
    }
}
