//! Plumtree (Leitão, Pereira and Rodrigues, 2007), with repair by version vectors.
//!
//! Each sender's batches form a *stream*, which every node takes in order. So one number, the
//! watermark, says what a node has: it is the duplicate check, the announcement, the entry of the
//! version vector and the acknowledgement. Links are cursors into the retained log, and catching
//! up is ordinary sending from an older cursor.
//!
//! - `tree`: push, prune and graft, as in the paper.
//! - `repair`: opening links, choosing whom to graft, and gaps.
//! - `flow`: announcements, and the limits that make publishers wait.
//! - `retention`: what is evicted, retired and forgotten.
//! - `confirm`: counting the nodes that hold a message.
//! - `handover`: what a clean exit waits for.

mod confirm;
mod flow;
mod handover;
mod repair;
mod retention;
mod stream;
mod tree;

use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use self::confirm::Tallies;
use self::retention::Retired;
use self::stream::{Edge, Stream};
use super::{Broadcast, Hold};
use crate::delivery::pace::Pace;
use crate::protocol::handover::Inventory;
use crate::protocol::params::{Built, Params};
use crate::wire::batch::Mark;
use crate::wire::roster::MAX_NAME_BYTES;
use crate::wire::{Batch, Message};
use crate::{Context, Loss, PeerChange, PeerId, Protocol, Time, Timer};

/// How long announcements are gathered. It bounds how late a missing batch is noticed.
const TICK: Duration = Duration::from_millis(100);
/// How far apart they are while batches keep trickling in, or each batch would cost a frame on
/// every link. Neighbours are out of step, so a node still hears from one of them about each tick.
const TRICKLE: Duration = Duration::from_millis(500);
const UPKEEP: Duration = Duration::from_secs(1);

/// One item for each link. Those of a default view lie inline, as does one stream, so that a node
/// is one block of memory: a simulation of many spends its time waiting for them.
type PerLink<T> = SmallVec<[T; 5]>;

/// Plumtree's parameters.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// One tree for all senders, as in the paper, rather than one each.
    pub shared_tree: bool,
    /// Change to a parent that is this many hops closer to the sender.
    pub optimize: Option<u32>,
    /// Whether a new link catches up on what was sent before it.
    pub repair: bool,
    /// A retention of its own, in place of the node's.
    pub budget_bytes: Option<u64>,
}

/// One node's trees and log.
pub struct Plumtree {
    config: Config,
    links: PerLink<Link>,
    /// Sorted by origin.
    streams: SmallVec<[Stream; 1]>,
    /// Their origins again, close together for the search.
    origins: SmallVec<[PeerId; 1]>,
    retired: Retired,
    tallies: Tallies,
    retained_bytes: u64,
    /// How many streams share the credit.
    senders: u64,
    /// What needless grafts have added to the graft timeout.
    patience: Duration,
    /// The stream that gets a link's room next.
    turn: usize,
    /// Whether part of a large frame has come since the last tick.
    busy: bool,
    hold: Option<Hold>,
    /// How many messages this node has published, and how many of them its neighbours hold.
    published: u64,
    taken: u64,
    /// How far it had each stream when a clean exit began.
    holdings: Box<[(PeerId, Mark)]>,
    tick_due: Time,
    /// Until then, a watermark that has moved only a little is not worth a tick.
    quiet_until: Time,
    upkeep_armed: bool,
}

#[derive(Clone, Copy)]
struct Link {
    peer: PeerId,
    /// When its vector came, and how old a message may be for the neighbour to want it.
    open: Option<Opened>,
    /// How a new stream starts on it. Only a shared tree ever clears this.
    eager: bool,
    /// Whether it broke, as opposed to being given up by both ends.
    is_lost: bool,
    last_payload: Time,
    pace: Pace,
}

#[derive(Clone, Copy)]
struct Opened {
    at: Time,
    wants_since: Time,
}

impl Default for Config {
    fn default() -> Self {
        Self { shared_tree: false, optimize: None, repair: true, budget_bytes: None }
    }
}

pub(crate) fn factory(params: &mut Params) -> Built<dyn Broadcast> {
    let config = Config {
        shared_tree: params.choice("trees", &[("per-sender", false), ("shared", true)])?,
        optimize: params.number("optimize", 1..=1000)?,
        repair: params.choice("repair", &[("on", true), ("off", false)])?,
        budget_bytes: None,
    };
    Ok(Arc::new(move || Box::new(Plumtree::new(config))))
}

impl Plumtree {
    /// A node with no links and no messages.
    pub fn new(config: Config) -> Self {
        Self {
            config,
            links: SmallVec::new(),
            streams: SmallVec::new(),
            origins: SmallVec::new(),
            retired: Retired::default(),
            tallies: Tallies::default(),
            retained_bytes: 0,
            senders: 0,
            patience: Duration::ZERO,
            turn: 0,
            busy: false,
            hold: None,
            published: 0,
            taken: 0,
            holdings: Box::default(),
            tick_due: Time::NEVER,
            quiet_until: Time::LONG_AGO,
            upkeep_armed: false,
        }
    }

    /// How many of this node's own messages its neighbours have yet to take.
    pub fn untaken(&self) -> u64 {
        self.published - self.taken
    }

    fn on_neighbor_up(&mut self, peer: PeerId, cx: &mut Context) {
        if self.link_to(peer).is_some() {
            return;
        }
        let link = Link {
            peer,
            open: None,
            eager: true,
            is_lost: false,
            last_payload: cx.now,
            pace: Pace::AT_EASE,
        };
        for stream in &mut self.streams {
            stream.edges.push(Edge::new(&link, 0));
        }
        self.links.push(link);
        self.shorten_limits_of(peer, cx);
        self.send_open(self.links.len() - 1, false, false, cx);
        self.arm_upkeep(cx);
    }

    fn on_neighbor_down(&mut self, peer: PeerId, cx: &mut Context) {
        let Some(link) = self.link_to(peer) else { return };
        self.keep_limits_of(link, cx);
        let is_lost = self.links.swap_remove(link).is_lost;
        for index in 0..self.streams.len() {
            let stream = &mut self.streams[index];
            let edge = stream.edges.swap_remove(link);
            if is_lost {
                stream.held_by_lost = stream.held_by_lost.max(edge.have);
            }
            stream.parent.take_if(|parent| *parent == peer);
        }
        for index in 0..self.streams.len() {
            self.repair(index, cx);
            self.arm_tick(cx);
        }
    }

    fn on_tick(&mut self, cx: &mut Context) {
        if cx.now < self.tick_due {
            return;
        }
        let late = cx.now - std::mem::replace(&mut self.tick_due, Time::NEVER);
        // The optimization needs to see announcements overtake their batches.
        if self.config.optimize.is_none() {
            self.quiet_until = cx.now + cx.jitter(TRICKLE);
        }
        let mut unsettled = self.judge_neighbors(late, cx);
        for index in 0..self.streams.len() {
            unsettled |= self.repair(index, cx);
        }
        self.announce(cx);
        if unsettled {
            self.arm_tick(cx);
        }
    }

    fn on_upkeep(&mut self, cx: &mut Context) {
        self.upkeep_armed = false;
        self.patience -= self.patience / 64;
        self.tallies.expire(cx.now);
        self.expire(cx);
        self.ask_again(cx);
        if !self.streams.is_empty() || self.links.iter().any(|link| link.open.is_none()) {
            self.arm_upkeep(cx);
        }
    }

    fn arm_tick(&mut self, cx: &mut Context) {
        self.arm_tick_after(Time::LONG_AGO, cx);
    }

    fn arm_tick_after(&mut self, not_before: Time, cx: &mut Context) {
        let due = not_before.max(cx.now + TICK);
        if due < self.tick_due {
            self.tick_due = due;
            cx.set_timer(Timer::Announce, due - cx.now);
        }
    }

    fn arm_upkeep(&mut self, cx: &mut Context) {
        if !std::mem::replace(&mut self.upkeep_armed, true) {
            cx.set_timer(Timer::Upkeep, UPKEEP);
        }
    }

    fn link_to(&self, peer: PeerId) -> Option<usize> {
        self.links.iter().position(|link| link.peer == peer)
    }

    fn find(&self, origin: PeerId) -> Result<usize, usize> {
        self.origins.binary_search(&origin)
    }

    fn budget_bytes(&self, cx: &Context) -> u64 {
        self.config.budget_bytes.unwrap_or(cx.settings.retention_bytes)
    }
}

impl Link {
    /// Whether publishers wait for this neighbour, and the log keeps what it lacks.
    fn counts(&self, now: Time) -> bool {
        self.open.is_some() && !self.pace.is_stuck(now)
    }
}

impl Broadcast for Plumtree {
    fn broadcast(&mut self, batch: Arc<Batch>, cx: &mut Context) {
        let index = self.stream_of(cx.me, cx);
        self.streams[index].delivering = true;
        self.accept(index, batch, cx.now, 0, cx.me, cx);
    }

    fn hold(&self) -> Option<Hold> {
        self.hold
    }

    fn is_joined(&self) -> bool {
        self.links.iter().any(|link| link.open.is_some())
    }

    fn confirms(&self) -> bool {
        true
    }

    fn parents(&self) -> Vec<(PeerId, PeerId)> {
        self.streams.iter().filter_map(|stream| Some((stream.origin, stream.parent?))).collect()
    }

    fn retained_bytes(&self) -> u64 {
        self.retained_bytes
    }

    fn on_piece(&mut self, peer: PeerId, cx: &mut Context) {
        if let Some(link) = self.link_to(peer) {
            self.links[link].last_payload = cx.now;
            self.busy = true;
            self.arm_tick(cx);
        }
    }

    fn on_drained(&mut self, cx: &mut Context) {
        for index in 0..self.streams.len() {
            self.acknowledge(index, cx);
            self.arm_tick(cx);
        }
    }
}

impl Protocol for Plumtree {
    fn on_message(&mut self, from: PeerId, message: Message, cx: &mut Context) {
        // A count goes to whoever gave the message, neighbour or not.
        if let Message::Confirm(confirm) = message {
            return self.tallies.on_confirm(from, &confirm, cx);
        }
        let Some(link) = self.link_to(from) else { return };
        match message {
            // A name outlives its batch, in the tables of streams.
            Message::Data(data) if data.batch.name.len() > MAX_NAME_BYTES => {}
            Message::Floor(it) | Message::Forgotten(it) if it.name.len() > MAX_NAME_BYTES => {}
            Message::Data(data) => self.on_data(link, data, cx),
            Message::IHave(have) => self.on_ihave(link, &have, cx),
            Message::Prune(origin) => self.on_prune(link, origin),
            Message::Graft(graft) => self.on_graft(link, &graft, cx),
            Message::Open(open) => self.on_open(link, &open, cx),
            Message::Floor(floor) => self.on_floor(link, floor, cx),
            Message::Forgotten(last) => self.on_forgotten(link, &last, cx),
            _ => {}
        }
    }

    fn on_timer(&mut self, timer: Timer, cx: &mut Context) {
        match timer {
            Timer::Announce => self.on_tick(cx),
            Timer::Upkeep => self.on_upkeep(cx),
            Timer::Report => self.tallies.report(cx),
            _ => {}
        }
    }

    fn on_peer(&mut self, peer: PeerId, change: PeerChange, cx: &mut Context) {
        match change {
            PeerChange::NeighborUp => self.on_neighbor_up(peer, cx),
            PeerChange::NeighborDown => self.on_neighbor_down(peer, cx),
            PeerChange::LinkLost(Loss::Refused) | PeerChange::Failed | PeerChange::Left => {
                self.shorten_limits_of(peer, cx);
            }
            PeerChange::LinkLost(_) => {
                self.links.iter_mut().for_each(|link| link.is_lost |= link.peer == peer);
            }
            PeerChange::Alive => {}
        }
    }

    fn on_room(&mut self, peer: PeerId, cx: &mut Context) {
        if let Some(link) = self.link_to(peer) {
            self.push_all(link, cx);
        }
    }

    fn begin_handover(&mut self, _: &mut Context) {
        self.note_holdings();
    }

    fn hand_over(&mut self, inventory: &mut Inventory, cx: &mut Context) {
        self.find_heirs(cx.me, inventory);
    }
}
