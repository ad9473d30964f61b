//! The table of links, and what waits to be written to each.
//!
//! The engine sends to any peer, linked or not. The first frame for a peer without a link starts
//! a dial, and waits here with those that follow.

use std::collections::{HashMap, VecDeque};
use std::task::{Poll, Waker};
use std::time::Duration;

use rumorwire_core::wire::{Frame, Message};
use rumorwire_core::{Features, Loss, PeerId, Time};
use tokio::task::AbortHandle;

use super::{Contact, State};
use crate::transport::codec::{self, Packet};

/// Protocols that ask for room get it up to here: enough for the writer to find work when it
/// returns, and little enough to keep the turns between streams fair.
const ROOM_BYTES: usize = 256 << 10;
/// Past these the link is dropped, since its peer evidently takes nothing.
const MAX_CONTROL_BYTES: usize = 16 << 20;
const MAX_BULK_BYTES: usize = 128 << 20;
/// A link to a peer that is no neighbour is closed after this long without a frame.
const IDLE: Duration = Duration::from_secs(60);
/// What is assumed before a link has been measured.
const UNKNOWN_ROUND_TRIP: Duration = Duration::from_millis(100);

/// One link, as opposed to an earlier or later one to the same peer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct LinkId {
    pub peer: PeerId,
    serial: u64,
}

/// What a writer takes from its link in one go.
#[derive(Default)]
pub(crate) struct Outgoing {
    /// Encoded packets.
    pub control: Vec<u8>,
    pub bulk: VecDeque<Frame>,
}

#[derive(Default)]
pub(crate) struct Links {
    links: HashMap<PeerId, Link>,
    serial: u64,
    requests: Vec<Request>,
}

/// What the table needs done, once the engine's call has returned.
pub(super) enum Request {
    Dial(LinkId),
    Drop(LinkId),
}

struct Link {
    id: LinkId,
    /// `None` while it is dialled.
    connection: Option<Connection>,
    outgoing: Outgoing,
    bulk_bytes: usize,
    wants_room: bool,
    writer: Option<Waker>,
    last_used: Time,
    is_closing: bool,
}

struct Connection {
    round_trip: Duration,
    features: Features,
    task: Option<AbortHandle>,
}

impl Links {
    /// Queues a frame, and returns the writer if that must be woken.
    pub(super) fn queue(
        &mut self,
        peer: PeerId,
        contacts: Vec<Contact>,
        frame: Frame,
        now: Time,
    ) -> Option<Waker> {
        let link = self.links.entry(peer).or_insert_with(|| {
            self.serial += 1;
            let id = LinkId { peer, serial: self.serial };
            self.requests.push(Request::Dial(id));
            Link::new(id)
        });
        link.last_used = now;
        if link.is_overrun() {
            return None;
        }
        if !contacts.is_empty() {
            codec::put_contacts(&mut link.outgoing.control, contacts);
        }
        if frame.message.as_ref().is_some_and(Message::is_bulk) {
            link.bulk_bytes += frame.wire_bytes() + size_of::<Frame>();
            link.outgoing.bulk.push_back(frame);
        } else {
            codec::put_frame(&mut link.outgoing.control, &frame);
        }
        if link.is_overrun() {
            self.requests.push(Request::Drop(link.id));
        }
        link.writer.take()
    }

    pub(super) fn has_room(&mut self, peer: PeerId) -> bool {
        self.links.get_mut(&peer).is_none_or(|link| {
            link.wants_room |= link.bulk_bytes >= ROOM_BYTES;
            link.bulk_bytes < ROOM_BYTES
        })
    }

    pub(super) fn round_trip(&self, peer: PeerId) -> Duration {
        self.connection(peer).map_or(UNKNOWN_ROUND_TRIP, |connection| connection.round_trip)
    }

    pub(super) fn features(&self, peer: PeerId) -> Option<Features> {
        self.connection(peer).map(|connection| connection.features)
    }

    pub(super) fn take_request(&mut self) -> Option<Request> {
        self.requests.pop()
    }

    /// Drops a link and ends its task. Returns whether there was one.
    pub(super) fn remove(&mut self, peer: PeerId) -> bool {
        let Some(link) = self.links.remove(&peer) else { return false };
        link.connection.into_iter().flat_map(|it| it.task).for_each(|task| task.abort());
        true
    }

    pub fn is_up(&self, peer: PeerId) -> bool {
        self.connection(peer).is_some()
    }

    pub(super) fn has(&self, peer: PeerId) -> bool {
        self.links.contains_key(&peer)
    }

    pub(super) fn any_up(&self) -> bool {
        self.links.values().any(|link| link.connection.is_some())
    }

    fn connection(&self, peer: PeerId) -> Option<&Connection> {
        self.links.get(&peer)?.connection.as_ref()
    }

    fn get(&mut self, id: LinkId) -> Option<&mut Link> {
        self.links.get_mut(&id.peer).filter(|link| link.id == id)
    }
}

impl Link {
    fn new(id: LinkId) -> Self {
        Self {
            id,
            connection: None,
            outgoing: Outgoing::default(),
            bulk_bytes: 0,
            wants_room: false,
            writer: None,
            last_used: Time::ZERO,
            is_closing: false,
        }
    }

    fn is_overrun(&self) -> bool {
        self.outgoing.control.len() > MAX_CONTROL_BYTES || self.bulk_bytes > MAX_BULK_BYTES
    }
}

impl State {
    /// Makes a new connection the link to `peer`, in place of any other. `run` starts its task.
    pub fn on_connected(
        &mut self,
        peer: PeerId,
        round_trip: Duration,
        features: Features,
        run: impl FnOnce(LinkId) -> Option<AbortHandle>,
    ) {
        if self.io.links.is_up(peer) {
            self.io.links.remove(peer);
            self.engine.on_link_lost(peer, Loss::Broken, &mut self.io);
        }
        // A new id, so that a dial that is still under way can no longer fail this link.
        let links = &mut self.io.links;
        links.serial += 1;
        let id = LinkId { peer, serial: links.serial };
        let link = links.links.entry(peer).or_insert_with(|| Link::new(id));
        (link.id, link.last_used) = (id, self.io.now);
        link.connection = Some(Connection { round_trip, features, task: run(id) });
        links.requests.retain(|request| !matches!(request, Request::Dial(it) if it.peer == peer));
        self.notify();
    }

    /// A link broke, or its dial failed.
    pub fn on_link_lost(&mut self, id: LinkId, loss: Loss) {
        if self.io.links.get(id).is_some() {
            self.io.links.remove(id.peer);
            self.notify();
            if self.is_member() {
                self.engine.on_link_lost(id.peer, loss, &mut self.io);
            }
        }
    }

    /// The peer has closed the link in good order. If that was for idleness, nothing was lost.
    pub fn on_link_closed(&mut self, id: LinkId) {
        let now = self.io.now;
        let was_idle = self.io.links.get(id).is_some_and(|link| now - link.last_used > IDLE / 2);
        if was_idle && !self.engine.neighbors().contains(&id.peer) {
            self.io.links.remove(id.peer);
        } else {
            self.on_link_lost(id, Loss::Broken);
        }
    }

    /// Passes on what a link has read, unless the link was dropped meanwhile.
    pub fn on_packet(&mut self, id: LinkId, packet: Packet, bytes: usize) {
        let (now, is_member) = (self.io.now, self.is_member());
        let Some(link) = self.io.links.get(id).filter(|_| is_member) else { return };
        link.last_used = now;
        self.io.counters.bytes_received += bytes as u64;
        match packet {
            Packet::Frame(frame) => self.engine.on_frame(id.peer, frame, &mut self.io),
            Packet::Piece => self.engine.on_piece(id.peer, &mut self.io),
            Packet::Contacts(contacts) => self.io.directory.hear_of(contacts, now),
            Packet::Hello(_) | Packet::Use | Packet::Unknown => {}
        }
    }

    /// Gives a writer its link's control packets, and if it has no bulk frames left, more of
    /// those. Ready with `false` means that the link is to be closed.
    pub fn poll_outgoing(&mut self, id: LinkId, taken: &mut Outgoing, waker: &Waker) -> Poll<bool> {
        let Some(link) = self.io.links.get(id) else { return Poll::Ready(false) };
        std::mem::swap(&mut link.outgoing.control, &mut taken.control);
        if taken.bulk.is_empty() {
            std::mem::swap(&mut link.outgoing.bulk, &mut taken.bulk);
            link.bulk_bytes = 0;
        }
        if taken.control.is_empty() && taken.bulk.is_empty() {
            link.writer = Some(waker.clone());
            return if link.is_closing { Poll::Ready(false) } else { Poll::Pending };
        }
        if link.bulk_bytes == 0 && std::mem::take(&mut link.wants_room) {
            self.engine.on_room(id.peer, &mut self.io);
        }
        Poll::Ready(true)
    }

    /// Has the idle links' writers close them, or with `all`, every link's once it is drained.
    pub(super) fn close_links(&mut self, all: bool) {
        let (now, neighbors) = (self.io.now, self.engine.neighbors());
        for (peer, link) in &mut self.io.links.links {
            if all || (now - link.last_used > IDLE && !neighbors.contains(peer)) {
                link.is_closing = true;
                self.io.wakers.extend(link.writer.take());
            }
        }
    }
}
