//! The replicated store: the database of Demers et al. (Epidemic Algorithms for Replicated
//! Database Maintenance, 1987). Any node writes, every node reads locally, and all agree in the end.
//!
//! - `write`, `spread`: a write is stamped by the `clock`, put in the `table`, and broadcast.
//! - `stamp`, `merge`: the last writer wins, and death certificates wake.
//! - `sweep`: values expire, and certificates age.
//! - `rounds`, `partners`, `pull`, `serve`: anti-entropy over a `tree` of checksums.
//! - `custody`, `referral`: the few nodes that keep a certificate dormant.
//! - `standing`: loading the store, and coming back after too long.
//! - `readiness`, `handover`: the two ends of a restart.
//! - `watch`, `saved`: what the driver needs for its watchers and its disk.

mod clock;
mod config;
mod custody;
mod entry;
mod handover;
mod merge;
mod partners;
mod pull;
mod readiness;
mod referral;
mod rounds;
mod saved;
mod serve;
mod spread;
mod stamp;
mod standing;
mod sweep;
mod table;
#[cfg(test)]
mod tests;
mod tree;
mod watch;
mod write;

use std::sync::Arc;

pub use config::{Config, Direction};
pub use custody::HOLDERS;
pub use entry::{Entry, MAX_KEY_BYTES};
pub use saved::{Damaged, Restorer, Unsaved};
pub use stamp::Stamp;
pub use watch::{Change, WatchId};
pub use write::{Full, Staged, Write};

use self::clock::Clock;
use self::custody::Custody;
use self::handover::Handover;
use self::partners::Partners;
use self::pull::Pulls;
use self::readiness::Readiness;
use self::saved::Timing;
use self::spread::Spread;
use self::standing::Standing;
use self::table::Table;
use crate::protocol::handover::Inventory;
use crate::wire::Message;
use crate::wire::store::{Exchange, History, Pull, Step};
use crate::{Channel, Context, Event, Loss, PeerChange, PeerId, Protocol, Service, Time, Timer};

/// One node's copy of the store.
pub struct Store {
    config: Config,
    table: Table,
    clock: Clock,
    standing: Standing,
    readiness: Readiness,
    /// `Some` during a clean exit.
    handover: Option<Box<Handover>>,
    spread: Spread,
    partners: Partners,
    pulls: Pulls,
    /// Peers' pulls that wait for room on their links.
    parked: Vec<(PeerId, Pull)>,
    custody: Custody,
    /// The holder that was last asked about an old value, and until when none is asked.
    referred_to: Option<PeerId>,
    trusting_until: Time,
    sweep_at: Time,
    timing: Timing,
    /// What the driver was last told to look at: whether it is ready and in step, has room, and has anything unsaved.
    reported: [bool; 4],
    /// What to warn of at the start.
    warning: Option<String>,
    warned_of_settings: bool,
}

/// What a replica holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// Keys with a value.
    pub keys: u64,
    /// Those of them that will expire.
    pub expiring: u64,
    /// The memory that all keys are taken to cost.
    pub bytes: u64,
    /// Death certificates, active or dormant, and the expired keys that it still remembers.
    pub certificates: u64,
    /// The dormant ones among them.
    pub dormant: u64,
}

impl Store {
    /// An empty replica with no disk.
    pub fn new(config: Config) -> Self {
        Self {
            config,
            table: Table::default(),
            clock: Clock::default(),
            standing: Standing::new(History::default(), false, 0),
            readiness: Readiness::new(Time::ZERO),
            handover: None,
            spread: Spread::default(),
            partners: Partners::default(),
            pulls: Pulls::default(),
            parked: Vec::new(),
            custody: Custody::default(),
            referred_to: None,
            trusting_until: Time::LONG_AGO,
            sweep_at: Time::NEVER,
            timing: Timing::default(),
            reported: [false, false, true, false],
            warning: None,
            warned_of_settings: false,
        }
    }

    /// A key's value.
    pub fn get(&self, key: &[u8], now: Time) -> Option<&Arc<Entry>> {
        self.table.active.find(entry::hash_key(key), key).filter(|entry| entry.is_visible(now))
    }

    /// The values whose keys start with `prefix` and lie beyond `after`, in the order of the keys.
    pub fn list<'a>(
        &'a self,
        prefix: &'a [u8],
        after: Option<&[u8]>,
        now: Time,
    ) -> impl Iterator<Item = &'a Arc<Entry>> + use<'a> {
        self.table.values.list(prefix, after).filter(move |entry| entry.is_visible(now))
    }

    /// Equal for replicas with the same values and active certificates.
    pub fn checksum(&self) -> u64 {
        self.table.active.summary().checksum
    }

    /// What it holds.
    pub fn stats(&self) -> Stats {
        let keys = self.table.values.count() as u64;
        let dormant = self.table.dormant.summary().count as u64;
        let spent = self.table.spent.summary().count as u64;
        let certificates = self.table.active.summary().count as u64 - keys + dormant + spent;
        let expiring = self.table.expiring() as u64;
        Stats { keys, expiring, bytes: self.table.value_bytes, certificates, dormant }
    }

    fn on_exchange(&mut self, from: PeerId, exchange: Exchange, cx: &mut Context) {
        if !self.meet(from, &exchange, cx) {
            return;
        }
        self.readiness.on_exchange(&exchange, cx.now);
        if let Some(handover) = &mut self.handover {
            handover.on_exchange(from, &exchange, self.table.active.summary().checksum, cx);
        }
        match exchange.step {
            Some(Step::Digest(digest)) => self.on_digest(from, digest, exchange.ready, cx),
            Some(Step::Pull(pull)) => self.on_pull(from, pull, cx),
            Some(Step::Piece(piece)) => self.on_piece(from, &piece, exchange.ready, cx),
            Some(Step::Offer(offer)) => self.on_offer(from, offer, cx),
            Some(Step::Held(offer)) => self.on_held(from, offer, cx),
            Some(Step::Referral(_) | Step::Ruling(_)) if self.standing.may_read_stale(cx.now) => {}
            Some(Step::Referral(referred)) => self.on_referral(from, &referred.records, cx),
            Some(Step::Ruling(ruling)) => self.on_ruling(from, &ruling.records, cx),
            None => {}
        }
    }

    /// Ends every call from outside: sets the timers, and wakes the driver if it has cause to look.
    fn settle(&mut self, cx: &mut Context) {
        self.update_readiness(cx);
        self.arm_sweep(cx);
        self.arm_probe(cx);
        let report = [self.is_ready(), self.is_in_step(), self.has_room(), self.has_unsaved()];
        if std::mem::replace(&mut self.reported, report) != report {
            cx.emit(Event::Changed);
        }
    }
}

impl Service for Store {
    const CHANNEL: Channel = Channel::STORE;
}

impl Protocol for Store {
    fn start(&mut self, cx: &mut Context) {
        if let Some(warning) = self.warning.take() {
            cx.emit(Event::Warning(warning));
        }
        let phase = cx.jitter(self.config.period);
        cx.set_timer(Timer::Cycle, phase);
        self.standing.start(cx.now);
        self.readiness = Readiness::new(cx.now);
        self.probe(cx);
        self.settle(cx);
    }

    fn on_message(&mut self, from: PeerId, message: Message, cx: &mut Context) {
        self.count_time(cx.now);
        let age_us = match message {
            Message::Exchange(exchange) => {
                self.on_exchange(from, *exchange, cx);
                return self.flush(cx);
            }
            Message::Data(ref data) => data.age_us,
            _ => 0,
        };
        self.with_broadcast(cx.born(age_us), cx, |it, cx| it.on_message(from, message, cx));
        self.flush(cx);
    }

    fn on_timer(&mut self, timer: Timer, cx: &mut Context) {
        match timer {
            Timer::Cycle => {
                self.count_time(cx.now);
                self.resume_pulls(cx);
                self.run_round(cx);
                self.tend_custody(cx);
                let period = cx.jitter(self.config.period);
                cx.set_timer(Timer::Cycle, period);
            }
            Timer::Retry => self.probe(cx),
            // An earlier sweep has taken the place of this one.
            Timer::Sweep if cx.now < self.sweep_at => {}
            Timer::Sweep => {
                self.sweep_at = Time::NEVER;
                self.continue_setting_aside(cx);
                self.sweep(cx);
                self.tend_custody(cx);
            }
            _ => self.with_broadcast(cx.now, cx, |it, cx| it.on_timer(timer, cx)),
        }
        self.flush(cx);
    }

    fn on_peer(&mut self, peer: PeerId, change: PeerChange, cx: &mut Context) {
        self.with_broadcast(cx.now, cx, |it, cx| it.on_peer(peer, change, cx));
        self.partners.on_peer(peer, change);
        match change {
            PeerChange::NeighborUp => self.open_round(peer, cx),
            PeerChange::NeighborDown if cx.neighbors().is_empty() => self.on_isolated(cx),
            PeerChange::LinkLost(loss) => {
                if loss == Loss::Unreachable {
                    self.on_unreachable(peer, cx);
                }
                self.parked.retain(|(parked, _)| *parked != peer);
                self.pulls.abandon(|pulled| pulled == peer);
                self.resume_pulls(cx);
            }
            _ => {}
        }
        let candidates_changed = match change {
            PeerChange::NeighborUp | PeerChange::NeighborDown => cx.members.is_none(),
            PeerChange::Alive | PeerChange::Failed | PeerChange::Left => true,
            PeerChange::LinkLost(_) => false,
        };
        if candidates_changed {
            self.on_candidates_changed(cx.now);
        }
        self.flush(cx);
    }

    fn on_room(&mut self, peer: PeerId, cx: &mut Context) {
        self.serve_parked(peer, cx);
        self.with_broadcast(cx.now, cx, |it, cx| it.on_room(peer, cx));
        self.flush(cx);
    }

    fn begin_handover(&mut self, cx: &mut Context) {
        self.handover = Some(Box::new(Handover::new(self.handover.as_deref(), cx.now)));
        self.flush(cx);
    }

    fn hand_over(&mut self, inventory: &mut Inventory, cx: &mut Context) {
        self.find_heirs(inventory, cx);
    }

    fn knows(&self, peer: PeerId) -> bool {
        self.partners.knows(peer) || self.pulls.knows(peer) || self.custody.knows(peer)
    }
}

/// What to call a peer in a warning.
fn name_of(peer: PeerId, cx: &Context) -> String {
    let member = cx.members.and_then(|members| members.get(peer));
    member.map_or_else(|| "a peer".into(), |member| member.profile.name.clone())
}
