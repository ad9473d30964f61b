//! The store as the engine and the driver see it. It routes each call to its parts.

use std::collections::VecDeque;
use std::sync::Arc;

use super::arrivals::{Arrival, Arrivals, Written};
use super::config::Config;
use super::database::Database;
use super::entry::{Entry, hash_key};
use super::handover::Handover;
use super::merge::Merger;
use super::spread::{self, Spread};
use super::sync::{Scope, Syncer};
use super::table::{Change, Interest, Keys, Stats, Table, Usage, WatchId};
use super::timing::Timing;
use super::tombstones::{Holders, Sweeper};
use super::unsaved::{Staged, State, Unsaved};
use super::write::{Full, Write};
use crate::protocol::handover::Inventory;
use crate::protocol::{Checked, Settings};
use crate::wire::store::{Exchange, Offer, Piece, Record, Step};
use crate::wire::{Message, Partial};
use crate::{Channel, Context, Event, Loss, PeerChange, PeerId, Protocol, Service, Time, Timer};

/// One node's copy of one [section](super::Section) of the store.
///
/// Invariant: [`Event::Changed`] is emitted whenever [`is_ready`](Self::is_ready),
/// [`is_in_step`](Self::is_in_step), [`has_room`](Self::has_room) or
/// [`has_unsaved`](Self::has_unsaved) changes.
pub struct Store {
    config: Config,
    table: Table,
    /// What the other section takes of the limit that they share.
    usage_elsewhere: Usage,
    spread: Spread,
    arrivals: Arrivals,
    sync: Syncer,
    holders: Holders,
    sweeper: Sweeper,
    timing: Timing,
    /// `Some` during a clean exit.
    handover: Option<Handover>,
    /// What the four methods of the invariant returned when the event was last emitted.
    reported: [bool; 4],
}

impl Store {
    /// An empty store with no disk.
    pub fn new(config: Config) -> Self {
        let sync = Syncer::new(config, &State::default(), Time::ZERO);
        Self::from_parts(config, Table::new(config.section), sync, Timing::default())
    }

    pub(super) fn from_parts(config: Config, table: Table, sync: Syncer, timing: Timing) -> Self {
        Self {
            config,
            table,
            usage_elsewhere: Usage::default(),
            spread: Spread::new(),
            arrivals: Arrivals::default(),
            sync,
            holders: Holders::default(),
            sweeper: Sweeper::new(config),
            timing,
            handover: None,
            reported: [false, false, true, false],
        }
    }

    /// Whether it may serve reads: it was loaded from a peer or from disk, or is a new cluster's.
    pub fn is_ready(&self) -> bool {
        self.sync.readiness().is_ready()
    }

    /// Whether it has caught up with its cluster since its start, or found no one to catch up with.
    /// A partition does not undo that.
    pub fn is_in_step(&self) -> bool {
        self.sync.readiness().is_in_step()
    }

    pub(crate) fn has_found_cluster(&self, now: Time) -> bool {
        self.sync.readiness().has_found_cluster(now)
    }

    /// A key's value.
    pub fn get(&self, key: &[u8], now: Time) -> Option<&Arc<Entry>> {
        self.table.active().find(hash_key(key), key).filter(|entry| entry.is_visible(now))
    }

    /// The values of several keys. For many, that is much quicker than [`get`](Self::get) of each.
    pub fn get_many<'a>(
        &'a self,
        keys: &'a [impl AsRef<[u8]>],
        now: Time,
    ) -> impl Iterator<Item = Option<&'a Arc<Entry>>> {
        let hashes = Vec::from_iter(keys.iter().map(|key| hash_key(key.as_ref())));
        self.table.active().prefetch(&hashes);
        keys.iter().zip(hashes).map(move |(key, hash)| {
            self.table.active().find(hash, key.as_ref()).filter(|entry| entry.is_visible(now))
        })
    }

    /// Makes these writes quicker, if they are carried out next.
    pub fn prefetch<'a>(&self, writes: impl Iterator<Item = &'a Write>) {
        self.table.active().prefetch(&Vec::from_iter(writes.map(Write::hash)));
    }

    /// The values whose keys start with `prefix` and lie beyond `after`, in the order of the keys.
    pub fn list<'a>(
        &'a self,
        prefix: &'a [u8],
        after: Option<&[u8]>,
        now: Time,
    ) -> impl Iterator<Item = &'a Arc<Entry>> + use<'a> {
        self.table.values().list(prefix, after).filter(move |entry| entry.is_visible(now))
    }

    /// Equal for stores with the same values and active tombstones.
    pub fn checksum(&self) -> u64 {
        self.table.checksum()
    }

    /// How many keys and tombstones it holds.
    pub fn stats(&self) -> Stats {
        self.table.stats()
    }

    /// Whether it has held any entry since its start.
    pub fn has_been_used(&self) -> bool {
        self.table.has_been_used()
    }

    /// How many values one of its databases has.
    pub fn keys(&self, database: Database) -> Keys {
        self.table.keys(database)
    }

    /// Whether the broadcast has room for more writes. If not, writers should wait.
    pub fn has_room(&self) -> bool {
        self.spread.has_room()
    }

    /// Carries out a write. Returns true for a set, and otherwise whether the key had a value.
    ///
    /// The write is broadcast once a batch is full, or at the next [`flush`](Self::flush).
    pub fn write(&mut self, write: Write, cx: &mut Context) -> Result<bool, Full> {
        let (entry, answer) = self.prepare(write, &Staged::default(), cx)?;
        if let Some(entry) = entry {
            self.table.put(entry.clone());
            self.spread.push_write(entry, cx);
        }
        self.settle(cx);
        Ok(answer)
    }

    /// Like [`write`](Self::write), but only adds the write to `staged`, to be saved and committed.
    pub fn stage(&mut self, write: Write, staged: &mut Staged, cx: &Context) -> Result<bool, Full> {
        let (entry, answer) = self.prepare(write, staged, cx)?;
        if let Some(entry) = entry {
            let held = self.table.find(&entry.content);
            staged.push(entry, held);
        }
        Ok(answer)
    }

    /// Carries out a staged write, now that it is on disk.
    pub fn commit(&mut self, entry: Arc<Entry>, cx: &mut Context) {
        self.merger(cx.me).commit(entry, cx);
        self.settle(cx);
    }

    /// Broadcasts the waiting writes that flow control allows. The rest go out when there is room.
    pub fn flush(&mut self, cx: &mut Context) {
        self.spread.flush(cx);
        self.settle(cx);
    }

    /// Whether entries have changed since they were last taken.
    pub fn has_unsaved(&self) -> bool {
        self.table.unsaved().is_some_and(|unsaved| !unsaved.is_empty())
    }

    /// Takes the changes since the last call, for the driver to save.
    pub fn take_unsaved(&mut self, cx: &mut Context) -> Unsaved {
        let is_mistimed = self.timing.on_save(self.sync.readiness().has_caught_up(), cx);
        let state = self.sync.state(is_mistimed, cx);
        let unsaved = self.table.unsaved_mut().map(std::mem::take).unwrap_or_default();
        self.settle(cx);
        unsaved.seal(state, cx.now)
    }

    /// Starts to watch the keys with this prefix.
    pub fn watch(&mut self, prefix: &[u8], interest: Interest) -> WatchId {
        self.table.watches_mut().open(prefix, interest)
    }

    /// Ends a watch.
    pub fn unwatch(&mut self, id: &WatchId) {
        self.table.watches_mut().close(id);
    }

    /// Moves a watch's next changes to `out`. If there are none and its reader `will_wait`, the
    /// watch is [woken](Self::take_woken) when there are.
    pub fn poll_watch(&mut self, id: &WatchId, out: &mut VecDeque<Change>, will_wait: bool) {
        let (is_ready, (watches, values)) = (self.is_ready(), self.table.watches_and_values());
        watches.poll(id, out, is_ready.then_some(values), will_wait);
    }

    /// Whether any watch whose reader is waiting has something new.
    pub fn has_woken(&self) -> bool {
        self.table.watches().has_woken()
    }

    /// Takes the numbers of the watches whose waiting readers the driver must wake.
    pub fn take_woken(&mut self) -> Vec<u64> {
        self.table.watches_mut().take_woken()
    }

    pub(crate) fn usage(&self) -> Usage {
        self.table.usage()
    }

    pub(crate) fn set_usage_elsewhere(&mut self, usage: Usage) {
        self.usage_elsewhere = usage;
    }

    /// How far this node has come with the writes that it broadcasts.
    pub(crate) fn written(&self) -> Written {
        self.spread.written()
    }

    /// Whether a peer's first `count` writes can be read here. If they are `older` than this node,
    /// the broadcast does not bring them, and the node has them once it has caught up.
    pub(crate) fn arrival(&self, writer: PeerId, count: u64, older: bool, now: Time) -> Arrival {
        let passed = match self.sync.readiness() {
            // Reads wait or fail meanwhile.
            loading if !loading.is_ready() => return Arrival::Here,
            from_disk if !from_disk.has_caught_up_or_founded() => 0,
            _ if older => return Arrival::Here,
            _ => self.spread.passed(writer),
        };
        self.arrivals.of(writer, count, passed, now)
    }

    /// Fetches any writes of this peer that the broadcast has skipped, as a message waits for them.
    pub(crate) fn close_hole(&mut self, writer: PeerId, cx: &mut Context) {
        if let Some(end) = self.arrivals.hole(writer) {
            self.sync.pull(writer, Scope::Hole(end), &self.table, cx);
        }
    }

    /// Lets no more messages wait for a peer's first `count` writes.
    pub(crate) fn excuse(&mut self, writer: PeerId, count: u64, now: Time) {
        self.arrivals.excuse(writer, count, now);
    }

    fn prepare(
        &mut self,
        write: Write,
        staged: &Staged,
        cx: &Context,
    ) -> Result<(Option<Arc<Entry>>, bool), Full> {
        let usage = self.table.usage().plus(self.usage_elsewhere);
        write.prepare((&self.table, usage), staged, self.sync.clock(), &self.config, cx)
    }

    fn merger(&mut self, from: PeerId) -> Merger<'_> {
        let Self { config, sync, table, holders, spread, .. } = self;
        Merger { config, clock: sync.clock(), table, holders, spread, from }
    }

    fn on_exchange(&mut self, from: PeerId, exchange: Exchange, cx: &mut Context) {
        if !self.sync.meet(from, &exchange, &mut self.table, cx) {
            return;
        }
        if let Some(handover) = &mut self.handover {
            handover.on_exchange(from, &exchange, self.table.checksum(), cx);
        }
        match exchange.step {
            Some(Step::Digest(mut digest)) => {
                if digest.checksum == self.table.checksum() {
                    self.spread.on_equal_peer();
                } else if digest.push && self.sync.readiness().has_caught_up() {
                    digest.push = !self.spread.puts_off_pull(cx.now);
                }
                self.sync.on_digest(from, digest, exchange.ready, &self.table, cx);
            }
            Some(Step::Pull(pull)) => self.sync.on_pull(from, pull, &self.table, cx),
            Some(Step::Piece(piece)) => self.on_answer(from, &piece, exchange.ready, cx),
            Some(Step::Offer(offer)) => self.on_offer(from, offer, cx),
            Some(Step::Held(offer)) => self.holders.on_held(from, offer, cx),
            Some(Step::Referral(_) | Step::Ruling(_)) if self.sync.may_read_stale(cx.now) => {}
            Some(Step::Referral(referred)) if self.is_ready() && cx.has_room(from) => {
                let ruling = self.merger(from).answer_referral(&referred.records, cx);
                self.sync.send(from, Step::Ruling(ruling), cx);
            }
            Some(Step::Ruling(ruling)) => {
                ruling.records.iter().for_each(|it| self.merger(from).take(it, cx.now, cx));
            }
            Some(Step::Referral(_)) | None => {}
        }
    }

    fn on_answer(&mut self, from: PeerId, piece: &Piece, peer_ready: bool, cx: &mut Context) {
        let scope = self.sync.scope_of(from, piece);
        let mut is_whole = true;
        if scope.is_some_and(Scope::is_dormant) {
            self.merger(from).take_dormant(&piece.records, cx);
        } else if scope.is_some() || !self.sync.may_read_stale(cx.now) {
            is_whole = self.take_repairs(from, &piece.records, cx);
        }
        if let Some(scope) = scope {
            match (self.sync.on_piece(piece, peer_ready, is_whole, &self.table, cx), scope) {
                (true, Scope::Offered(offer)) => self.confirm_held(from, offer, cx),
                (true, Scope::Hole(end)) => self.arrivals.on_pulled(from, end),
                _ => {}
            }
            self.sync.resume_pulls(&self.table, cx);
        }
    }

    /// Merges a piece's records. Returns false if some had to be referred to a holder instead.
    fn take_repairs(&mut self, from: PeerId, records: &[Record], cx: &mut Context) -> bool {
        let may_refer = self.sync.readiness().has_caught_up();
        let referrals = self.merger(from).repair(records, may_refer, cx);
        let is_whole = referrals.is_empty();
        // Without room, drop the referral. The key still differs, so the next round repeats it.
        for (holder, records) in referrals {
            if cx.has_room(holder) {
                self.sync.send(holder, Step::Referral(records), cx);
            }
        }
        is_whole
    }

    fn on_offer(&mut self, from: PeerId, offer: Offer, cx: &mut Context) {
        let checksum = match self.table.shards().get(offer.shard as usize) {
            Some(shard) => shard.checksum,
            None if offer.shard == Offer::ACTIVE => self.table.checksum(),
            None => return,
        };
        if offer.serial >= Offer::LEAVING {
            self.holders.on_leaving(offer.shard as usize, cx);
        }
        if checksum == offer.checksum {
            self.confirm_held(from, offer, cx);
        } else {
            // Clear the checksum, so that a repeated offer does not queue a second pull.
            self.sync.pull(from, Scope::Offered(Offer { checksum: 0, ..offer }), &self.table, cx);
        }
    }

    /// Tells a peer that this node has all that it offered. A leaving node tells only leaving
    /// peers, which go on to ask whether it stays. Any other peer would drop its own copy.
    fn confirm_held(&mut self, to: PeerId, offer: Offer, cx: &mut Context) {
        if self.handover.is_none() || offer.serial >= Offer::LEAVING {
            self.sync.send(to, Step::Held(offer), cx);
        }
    }

    fn tend_holders(&mut self, cx: &mut Context) {
        for (holder, offer) in self.holders.tend(&mut self.table, self.config.period, cx) {
            self.sync.offer(holder, offer, &self.table, cx);
        }
    }

    /// Handles Plumtree's events. `born` is when any batch that they deliver was published.
    fn take_broadcast_events(&mut self, born: Time, cx: &mut Context) {
        for event in cx.take_events() {
            // A very late batch may hold values whose tombstones are gone, so pull instead.
            let is_late = cx.now - born > self.config.tombstone_time / 2;
            match event {
                Event::Deliver { batch, .. } if batch.origin == cx.me => {}
                Event::Deliver { batch, .. } if !is_late && !self.sync.may_read_stale(cx.now) => {
                    let mut merger = self.merger(batch.origin);
                    spread::records(&batch).for_each(|it| merger.take(&it, born, cx));
                }
                Event::Deliver { batch, .. } => self.on_skipped(Some(batch.origin), cx),
                Event::Gap(gap) => self.on_skipped(gap.origin.map(|(writer, _)| writer), cx),
                Event::Duplicate | Event::Admitting | Event::Confirmed { .. } => {}
                other => cx.emit(other),
            }
        }
    }

    /// The broadcast has passed writes that were not merged.
    fn on_skipped(&mut self, writer: Option<PeerId>, cx: &mut Context) {
        if let Some(writer) = writer {
            self.arrivals.on_hole(writer, self.spread.passed(writer));
        }
        self.sync.on_gap(&self.table, cx);
    }

    /// Runs at the end of each call: updates the readiness, sets timers, and reports any change.
    fn settle(&mut self, cx: &mut Context) {
        self.take_broadcast_events(cx.now, cx);
        self.sync.get_in_step(&mut self.holders, &self.table, cx);
        self.sweeper.arm(&self.table, self.sync.is_purging() || self.holders.has_work(), cx);
        self.sync.arm_probe(cx);
        let report = [self.is_ready(), self.is_in_step(), self.has_room(), self.has_unsaved()];
        let earlier @ [was_ready, ..] = std::mem::replace(&mut self.reported, report);
        if self.is_ready() && !was_ready {
            self.table.watches_mut().wake_all();
        }
        if report != earlier {
            cx.emit(Event::Changed);
        }
    }
}

impl Service for Store {
    const CHANNEL: Channel = Channel::STORE;

    fn channel(&self) -> Channel {
        self.config.section.channel()
    }
}

impl Protocol for Store {
    fn start(&mut self, cx: &mut Context) {
        self.timing.start(cx);
        let phase = cx.jitter(self.config.period);
        cx.set_timer(Timer::Cycle, phase);
        self.sync.start(&self.table, cx);
        self.settle(cx);
    }

    fn on_message(&mut self, from: PeerId, message: Message, cx: &mut Context) {
        self.sync.count_time(cx.now);
        if let Message::Exchange(exchange) = message {
            self.on_exchange(from, *exchange, cx);
        } else {
            let born =
                if let Message::Data(data) = &message { cx.born(data.age_us) } else { cx.now };
            self.spread.plumtree().on_message(from, message, cx);
            self.take_broadcast_events(born, cx);
        }
        self.flush(cx);
    }

    fn on_piece(&mut self, from: PeerId, piece: &Partial, cx: &mut Context) {
        // An answer may be this frame, or wait behind it.
        if piece.head.is_some_and(|head| head.channel == self.channel().0) {
            self.sync.on_progress(from, cx.now);
        }
        self.spread.plumtree().on_piece(from, piece, cx);
    }

    fn on_timer(&mut self, timer: Timer, cx: &mut Context) {
        match timer {
            Timer::Cycle => {
                self.sync.run_round(&self.table, cx);
                self.tend_holders(cx);
                let period = cx.jitter(self.config.period);
                cx.set_timer(Timer::Cycle, period);
            }
            Timer::Retry => self.sync.probe(&self.table, cx),
            Timer::Sweep if !self.sweeper.is_due(cx.now) => {}
            Timer::Sweep => {
                self.sync.continue_purge(&mut self.table, cx);
                let caught_up = self.sync.readiness().has_caught_up();
                self.sweeper.run(&mut self.table, &mut self.holders, caught_up, cx);
                self.tend_holders(cx);
            }
            _ => {
                self.spread.plumtree().on_timer(timer, cx);
                self.take_broadcast_events(cx.now, cx);
            }
        }
        self.flush(cx);
    }

    fn on_peer(&mut self, peer: PeerId, change: PeerChange, cx: &mut Context) {
        self.spread.plumtree().on_peer(peer, change, cx);
        self.take_broadcast_events(cx.now, cx);
        self.sync.on_peer(peer, change, &self.table, cx);
        match change {
            PeerChange::LinkLost(Loss::Unreachable) => self.holders.on_unreachable(peer, cx.now),
            PeerChange::LinkLost(Loss::Refused) => self.holders.on_refused(peer, cx.now),
            PeerChange::LinkLost(_) => {}
            PeerChange::NeighborUp | PeerChange::NeighborDown if cx.members.is_some() => {}
            _ => self.holders.on_candidates_changed(&self.table, cx.now),
        }
        self.flush(cx);
    }

    fn on_room(&mut self, peer: PeerId, cx: &mut Context) {
        self.sync.on_room(peer, &self.table, cx);
        self.spread.plumtree().on_room(peer, cx);
        self.take_broadcast_events(cx.now, cx);
        self.flush(cx);
    }

    fn begin_handover(&mut self, cx: &mut Context) {
        self.handover = Some(Handover::new(self.handover.as_ref(), cx.now));
        self.sweeper.on_leaving();
        // Peers hold this node's last messages until the broadcast brings the writes before them.
        // The handover copies only the values, so it would not end that wait.
        self.spread.plumtree().push_own_to_all(cx);
        self.flush(cx);
    }

    fn hand_over(&mut self, inventory: &mut Inventory, cx: &mut Context) {
        let Self { handover: Some(handover), table, holders, spread, sync, .. } = self else {
            return;
        };
        for (taker, offer) in handover.find_heirs(inventory, table, holders, spread.unsent(), cx) {
            sync.offer(taker, offer, table, cx);
        }
    }

    fn knows(&self, peer: PeerId) -> bool {
        self.sync.knows(peer) || self.holders.knows(peer)
    }

    fn check_invariants(&self, me: PeerId, settings: &Settings) -> Checked {
        self.table.check()?;
        self.spread.check(me, settings)?;
        self.sync.check()?;
        self.holders.check(me)
    }
}
