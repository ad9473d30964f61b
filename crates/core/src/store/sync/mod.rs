//! Anti-entropy. A node opens a *round* by sending a peer its checksum in a [`Digest`]. Whichever
//! node lacks something then pulls it, so to push is only to invite the peer to pull.
//!
//! Each step travels in an [`Exchange`] with the sender's clock, history and readiness. So this is
//! also where a node learns that it has caught up, or has been away too long.

mod partners;
mod pulls;
mod server;
mod session;

use std::collections::BTreeMap;
use std::time::Duration;

use rand::seq::IndexedRandom;
pub use server::PIECE_BYTES;
pub use session::Scope;

use self::partners::{Partners, own_zone};
use self::pulls::Pulls;
use self::session::{Progress, Session};
use super::clock::{Clock, name_of, rounded};
use super::config::{Config, Direction};
use super::database::Section;
use super::readiness::{PROBE_PERIOD, Purge, Readiness, STALL, Uptime, absence};
use super::table::Table;
use super::tombstones::Holders;
use super::unsaved::State;
use crate::protocol::{Checked, require};
use crate::wire::Message;
use crate::wire::store::{Digest, Exchange, Offer, Piece, Pull, Step};
use crate::{Context, Event, Features, PeerChange, PeerId, Time, Timer, micros};

/// The most pulls of peers that wait for room on their links.
const MAX_PARKED: usize = 64;

/// Invariant: a node that is setting its old values aside is not ready, and answers no peer.
#[derive(Default)]
pub struct Syncer {
    config: Config,
    clock: Clock,
    uptime: Uptime,
    readiness: Readiness,
    purge: Option<Purge>,
    partners: Partners,
    pulls: Pulls,
    /// Each peer's latest pull, if its answer waits for room on the link.
    parked: BTreeMap<PeerId, Pull>,
    /// The holders whose dormant tombstones were asked for.
    asked_holders: Vec<PeerId>,
    stale_until: Time,
    is_probe_set: bool,
    has_warned_of_settings: bool,
}

impl Syncer {
    pub fn new(config: Config, saved: &State, now: Time) -> Self {
        let clock = Clock::new(saved.clock, now);
        // Only an upgrade leaves a history on disk for a store that was never loaded.
        let may_found_alone = config.section == Section::Numbered && saved.history.founded != 0;
        let readiness = Readiness::new(saved.ready, may_found_alone);
        let uptime = Uptime::new(saved.history, saved.parted);
        Self { config, clock, uptime, readiness, ..Self::default() }
    }

    pub fn start(&mut self, table: &Table, cx: &mut Context) {
        self.uptime.start(cx.now);
        self.readiness.start(cx.now);
        self.probe(table, cx);
    }

    pub fn clock(&mut self) -> &mut Clock {
        &mut self.clock
    }

    pub fn readiness(&self) -> &Readiness {
        &self.readiness
    }

    /// Whether a frame that is read now may be from before a stall, with ages that are out of date.
    pub fn may_read_stale(&self, now: Time) -> bool {
        now < self.stale_until
    }

    pub fn is_purging(&self) -> bool {
        self.purge.is_some()
    }

    pub fn knows(&self, peer: PeerId) -> bool {
        self.partners.knows(peer) || self.pulls.all().any(|(pulled, _)| pulled == peer)
    }

    /// The state to save with the rows.
    pub fn state(&mut self, is_mistimed: bool, cx: &Context) -> State {
        self.count_time(cx.now);
        let (clock, wall_us) = (self.clock.tick(cx), micros(cx.wall_clock()));
        let (history, parted) = (self.uptime.history(), self.uptime.parted().unwrap_or(clock));
        State { wall_us, clock, history, ready: self.readiness.is_ready(), parted, is_mistimed }
    }

    /// Brings the history up to date. After a stall it ends all pulls, whose answers may be stale.
    pub fn count_time(&mut self, now: Time) {
        if self.uptime.count(self.config.period, now) {
            self.stale_until = now + STALL;
            self.pulls.abandon(|_| true);
        }
    }

    pub fn send(&mut self, to: PeerId, step: Step, cx: &mut Context) {
        self.count_time(cx.now);
        let (ready, hope_us) = (self.readiness.is_ready(), self.readiness.hope_us(cx));
        let (clock, history) = (self.clock.tick(cx), self.uptime.history());
        let exchange = Exchange { clock, history, ready, hope_us, step: Some(step) };
        cx.send(to, Message::Exchange(Box::new(exchange)));
    }

    /// Notes a peer's clock, history and readiness. Returns false if the two must not exchange
    /// entries, as one was away too long. If that is this node, it starts a purge.
    pub fn meet(
        &mut self,
        peer: PeerId,
        exchange: &Exchange,
        table: &mut Table,
        cx: &mut Context,
    ) -> bool {
        self.clock.observe(exchange.clock, peer, cx);
        let (mine, theirs) = (self.uptime.history(), exchange.history);
        let horizon = self.config.horizon();
        if self.is_purging() || absence(theirs, mine, horizon).is_some() {
            return false;
        }
        if let Some(absence) = absence(mine, theirs, horizon) {
            cx.emit(Event::Warning(format!(
                "this node was away for {} while {} went on, which is longer than deletions are \
                 remembered: it sets its old keys aside and takes the cluster's",
                rounded(absence),
                name_of(peer, cx),
            )));
            self.purge =
                Some(Purge::new(theirs, self.clock.read(cx), self.uptime.parted(), horizon));
            self.readiness.start_over(cx.now);
            self.pulls.abandon(|_| true);
            self.parked.clear();
            self.asked_holders.clear();
            table.watches_mut().lag_all();
            return false;
        }
        self.uptime.merge(theirs);
        if !cx.neighbors().is_empty() {
            self.uptime.on_in_touch(cx.now);
        }
        if self.readiness.on_exchange(peer, exchange, cx) {
            self.greet_neighbors(table, cx);
        }
        true
    }

    pub fn on_peer(&mut self, peer: PeerId, change: PeerChange, table: &Table, cx: &mut Context) {
        self.partners.on_peer(peer, change);
        match change {
            PeerChange::NeighborUp => self.open_round(peer, table, cx),
            PeerChange::NeighborDown if cx.neighbors().is_empty() => {
                self.count_time(cx.now);
                self.uptime.on_isolated(self.clock.read(cx));
            }
            PeerChange::LinkLost(_) => {
                self.parked.remove(&peer);
                self.pulls.abandon(|pulled| pulled == peer);
                self.resume_pulls(table, cx);
            }
            _ => {}
        }
    }

    pub fn run_round(&mut self, table: &Table, cx: &mut Context) {
        self.count_time(cx.now);
        self.resume_pulls(table, cx);
        // Most clusters use only database 0, so an empty second section leaves rounds to the nodes
        // that have something to push.
        let is_unused = self.config.section == Section::Numbered
            && self.config.direction != Direction::Pull
            && self.readiness.has_caught_up_or_founded()
            && table.checksum() == 0;
        if !is_unused && let Some(partner) = self.partners.choose(cx) {
            self.open_round(partner, table, cx);
        }
    }

    fn open_round(&mut self, peer: PeerId, table: &Table, cx: &mut Context) {
        let direction = self.config.direction;
        let pull = direction != Direction::Push || !self.readiness.is_ready();
        self.send_digest(peer, direction != Direction::Pull, pull, table, cx);
    }

    fn greet_neighbors(&mut self, table: &Table, cx: &mut Context) {
        cx.neighbors().iter().for_each(|&neighbor| self.open_round(neighbor, table, cx));
    }

    fn send_digest(&mut self, to: PeerId, push: bool, pull: bool, table: &Table, cx: &mut Context) {
        let (zone, tombstone_us) = (own_zone(cx), micros(self.config.tombstone_time));
        let digest = Digest { checksum: table.checksum(), push, pull, zone, tombstone_us };
        self.send(to, Step::Digest(digest), cx);
    }

    pub fn on_digest(
        &mut self,
        from: PeerId,
        digest: Digest,
        peer_ready: bool,
        table: &Table,
        cx: &mut Context,
    ) {
        self.partners.note_zone(from, digest.zone, cx);
        self.compare_settings(from, digest, cx);
        let (differ, is_ready) = (digest.checksum != table.checksum(), self.readiness.is_ready());
        if digest.pull && (differ || (!peer_ready && is_ready)) {
            self.send_digest(from, true, false, table, cx);
        }
        if !differ && peer_ready && self.readiness.on_caught_up() {
            self.on_ready(table, cx);
        } else if differ && (digest.push || !is_ready) {
            self.pull(from, Scope::Active, table, cx);
        }
    }

    fn compare_settings(&mut self, peer: PeerId, digest: Digest, cx: &mut Context) {
        if self.config.section == Section::Main
            && digest.tombstone_us != micros(self.config.tombstone_time)
            && !std::mem::replace(&mut self.has_warned_of_settings, true)
        {
            cx.emit(Event::Warning(format!(
                "{} has a tombstone time of {}, and this node of {}: until they agree, \
                 certificates are sent again and again",
                name_of(peer, cx),
                rounded(Duration::from_micros(digest.tombstone_us)),
                rounded(self.config.tombstone_time),
            )));
        }
    }

    pub fn on_pull(&mut self, from: PeerId, pull: Pull, table: &Table, cx: &mut Context) {
        self.parked.remove(&from);
        if !server::is_within_limits(&pull) {
            return;
        }
        if cx.has_room(from) {
            self.send(from, Step::Piece(server::answer(&pull, table, cx.now)), cx);
        } else if self.parked.len() < MAX_PARKED {
            self.parked.insert(from, pull);
        }
    }

    pub fn on_room(&mut self, peer: PeerId, table: &Table, cx: &mut Context) {
        if let Some(pull) = self.parked.remove(&peer) {
            self.on_pull(peer, pull, table, cx);
        }
    }

    /// Pulls from a random neighbour, because the broadcast has lost something.
    pub fn on_gap(&mut self, table: &Table, cx: &mut Context) {
        if let Some(&neighbor) = cx.neighbors().choose(cx.rng()) {
            self.pull(neighbor, Scope::Active, table, cx);
        }
    }

    /// Asks a peer to take a part of the store.
    pub fn offer(&mut self, to: PeerId, offer: Offer, table: &Table, cx: &mut Context) {
        if offer.shard == Offer::ACTIVE && cx.link_lacks(to, Features::HANDOVER) {
            // The first release ignores such an offer. A digest makes it pull, and its answer to
            // an empty pull shows its checksum.
            self.send_digest(to, true, false, table, cx);
            self.send(to, Step::Pull(Pull::default()), cx);
        } else {
            self.send(to, Step::Offer(offer), cx);
        }
    }

    /// Pulls from `peer`, now or when its turn comes.
    pub fn pull(&mut self, peer: PeerId, scope: Scope, table: &Table, cx: &mut Context) {
        self.pulls.add(peer, scope);
        self.resume_pulls(table, cx);
    }

    pub fn resume_pulls(&mut self, table: &Table, cx: &mut Context) {
        if let Some(session) = self.pulls.next(table, cx.now) {
            self.ask(session, table, cx);
        }
    }

    fn ask(&mut self, session: Box<Session>, table: &Table, cx: &mut Context) {
        // Count the time before the session runs, or an earlier stall would end it.
        self.count_time(cx.now);
        let (peer, pull) = (session.target().0, self.pulls.run(session, table, cx.now));
        self.send(peer, Step::Pull(pull), cx);
    }

    /// Part of a large exchange has come.
    pub fn on_progress(&mut self, from: PeerId, now: Time) {
        self.pulls.on_progress(from, now);
    }

    /// The scope of the pull that this piece answers, or `None` if no running pull asked for it.
    pub fn scope_of(&self, from: PeerId, piece: &Piece) -> Option<Scope> {
        self.pulls.scope_of(from, piece)
    }

    /// Continues the running pull, once its piece is merged. Returns true if the node now has all
    /// that the pull was for. `is_whole` is false if some of the piece was referred to a holder.
    pub fn on_piece(
        &mut self,
        piece: &Piece,
        peer_ready: bool,
        is_whole: bool,
        table: &Table,
        cx: &mut Context,
    ) -> bool {
        let Some(mut session) = self.pulls.take_running() else { return false };
        match session.advance(piece, peer_ready, is_whole, table) {
            Progress::Failed => {}
            Progress::Unfinished => self.ask(session, table, cx),
            Progress::Finished { caught_up, is_whole } => {
                if caught_up && self.readiness.on_caught_up() {
                    self.on_ready(table, cx);
                }
                return is_whole;
            }
        }
        false
    }

    /// If the node is not ready, founds the store or else asks the neighbours for it again.
    pub fn probe(&mut self, table: &Table, cx: &mut Context) {
        self.is_probe_set = false;
        if self.readiness.is_ready() || self.is_purging() {
            return;
        }
        if self.readiness.try_to_found(self.uptime.in_touch_since(), cx) {
            self.on_ready(table, cx);
        } else {
            self.greet_neighbors(table, cx);
        }
    }

    pub fn arm_probe(&mut self, cx: &mut Context) {
        if !self.readiness.is_in_step() && !std::mem::replace(&mut self.is_probe_set, true) {
            let first_from = cx.first_from.filter(|from| *from > cx.now).unwrap_or(Time::NEVER);
            cx.set_timer(Timer::Retry, PROBE_PERIOD.min(first_from - cx.now));
        }
    }

    fn on_ready(&mut self, table: &Table, cx: &mut Context) {
        self.count_time(cx.now);
        self.uptime.found(&mut self.clock, cx);
        self.greet_neighbors(table, cx);
    }

    /// Once the node has caught up, pulls the dormant tombstones that it must hold.
    pub fn get_in_step(&mut self, holders: &mut Holders, table: &Table, cx: &mut Context) {
        if self.readiness.advance(cx) {
            // A holder that is out of reach is not asked twice: it makes an offer when it is back.
            let mut unasked = holders.fellows(cx);
            self.asked_holders.retain(|holder| unasked.remove(holder).is_some());
            for (holder, shards) in unasked {
                self.asked_holders.push(holder);
                self.pull(holder, Scope::Shards(shards), table, cx);
            }
            if !self.pulls.all().any(|(_, scope)| matches!(scope, Scope::Shards(_))) {
                self.readiness.on_tombstones_fetched();
            }
        }
    }

    pub fn continue_purge(&mut self, table: &mut Table, cx: &mut Context) {
        if let Some(history) = self.purge.as_mut().and_then(|purge| purge.advance(table, cx)) {
            self.uptime.merge(history);
            self.purge = None;
            self.greet_neighbors(table, cx);
        }
    }

    pub fn check(&self) -> Checked {
        let is_serving = self.is_purging() && self.readiness.is_ready();
        require(!is_serving, "the store serves reads while it sets its old values aside")?;
        self.readiness.check()?;
        self.pulls.check()
    }
}
