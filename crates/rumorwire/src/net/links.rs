//! The table of links.
//!
//! The engine sends to any peer, linked or not. The first frame for a peer without a link starts
//! a dial, and waits here with those that follow.

use std::collections::HashMap;
use std::task::{Poll, Waker};
use std::time::Duration;

use rumorwire_core::wire::{Frame, Head, Message};
use rumorwire_core::{Channel, Features, PeerId, Time};
use tokio::task::AbortHandle;

use super::codec::{CONTACTS, Contacts, FRAME, RECEIPT, Receipt};
use super::directory::Contact;
use super::outgoing::{Outgoing, Write};
use super::uplink::{Copies, Uplink};

/// A link to a peer that is no neighbour is closed after this long without a frame.
const IDLE: Duration = Duration::from_secs(60);
const UNKNOWN_ROUND_TRIP: Duration = Duration::from_millis(100);

/// Tells a link from an earlier or later one to the same peer.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct LinkId {
    pub peer: PeerId,
    serial: u64,
}

/// Invariant: a link's writer sleeps only while it has nothing to write, but for a paused frame.
#[derive(Default)]
pub(crate) struct Links {
    links: HashMap<PeerId, Link>,
    serial: u64,
    requests: Vec<Request>,
    uplink: Uplink,
}

/// What the table needs done, once the engine's call has returned.
pub(crate) enum Request {
    Dial(LinkId),
    Drop(LinkId),
    /// Log that a control packet for this peer was dropped, because it was too large.
    TooLarge(PeerId),
    /// Tell the engine that the link to this peer, which had no room, has some again.
    Room(PeerId),
    /// End the task of a link that was dropped.
    Abort(AbortHandle),
}

#[derive(Default)]
struct Link {
    id: LinkId,
    /// The round trip and the peer's features, from the handshake. `None` during the dial.
    connection: Option<(Duration, Features)>,
    task: Option<AbortHandle>,
    outgoing: Outgoing,
    writer: Option<Waker>,
    last_used: Time,
    is_closing: bool,
}

impl Links {
    /// Queues a frame, and returns the writer if that must be woken.
    pub fn queue(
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
            Link { id, ..Link::default() }
        });
        link.last_used = now;
        if link.outgoing.is_overrun() {
            return None;
        }
        let mut fits =
            contacts.is_empty() || link.outgoing.push_control(CONTACTS, &Contacts { contacts });
        if frame.message.as_ref().is_some_and(Message::is_bulk) {
            link.outgoing.push_bulk(frame);
        } else {
            fits &= link.outgoing.push_control(FRAME, &frame);
        }
        self.requests.extend((!fits).then_some(Request::TooLarge(peer)));
        if link.outgoing.is_overrun() {
            self.requests.push(Request::Drop(link.id));
        }
        link.writer.take()
    }

    /// Fills `write` with what a link is to write next. `Ready(false)` tells the writer to close it.
    pub fn poll_outgoing(
        &mut self,
        id: LinkId,
        write: &mut Write,
        waker: &Waker,
        now: Time,
    ) -> Poll<bool> {
        let Some(link) = self.get(id) else { return Poll::Ready(false) };
        link.outgoing.take(write, now);
        if write.control.is_empty() && write.bulk.is_empty() {
            link.writer = Some(waker.clone());
            return if link.is_closing && link.outgoing.is_empty() {
                Poll::Ready(false)
            } else {
                Poll::Pending
            };
        }
        // A long frame keeps a link in use, although nothing new is queued.
        link.last_used = now;
        if link.outgoing.take_room() {
            self.requests.push(Request::Room(id.peer));
        }
        Poll::Ready(true)
    }

    /// Drops the batches of an origin that wait for a peer. Returns the writer to wake.
    pub fn withdraw(&mut self, peer: PeerId, channel: Channel, origin: PeerId) -> Option<Waker> {
        let link = self.links.get_mut(&peer)?;
        link.outgoing.withdraw(channel, origin);
        self.requests.extend(link.outgoing.take_room().then_some(Request::Room(peer)));
        link.writer.take_if(|_| !link.outgoing.is_empty())
    }

    /// Queues a receipt, and returns the writer to wake. The first release skips it.
    pub fn send_receipt(&mut self, id: LinkId, receipt: Receipt) -> Option<Waker> {
        let link = self.get(id)?;
        if link.outgoing.is_overrun() {
            self.requests.push(Request::Drop(id));
            return None;
        }
        link.outgoing.push_control(RECEIPT, &receipt);
        link.writer.take()
    }

    pub fn on_receipt(&mut self, id: LinkId, receipt: Receipt) {
        self.get(id).into_iter().for_each(|link| link.outgoing.on_receipt(receipt));
    }

    /// Pauses and resumes the copies of a large batch, as [`Uplink`] decides. It is to be called
    /// once a second. Returns the writers to wake.
    pub fn share_uplink(&mut self, now: Time) -> Vec<Waker> {
        let mut open: Vec<(Head, Copies)> = Vec::new();
        for (&peer, link) in &self.links {
            for (head, copy) in link.outgoing.open_batches() {
                match open.iter_mut().find(|(other, _)| *other == head) {
                    Some((_, copies)) => _ = copies.insert(peer, copy),
                    None => open.push((head, [(peer, copy)].into())),
                }
            }
        }
        let paused = self.uplink.review(open, now);
        let mut writers = Vec::new();
        for (&peer, link) in self.links.iter_mut().filter(|(_, it)| !it.outgoing.is_empty()) {
            link.outgoing.pause(paused.filter(|it| it.1 != Some(peer)).map(|(head, _)| head));
            writers.extend(link.writer.take());
        }
        writers
    }

    /// Records a new connection as the link to `peer`. The caller then starts the link's task.
    pub fn connect(&mut self, peer: PeerId, connection: (Duration, Features), now: Time) -> LinkId {
        // A new id, so that a dial that is still under way can no longer fail this link.
        self.serial += 1;
        let link = self.links.entry(peer).or_default();
        (link.id, link.last_used) = (LinkId { peer, serial: self.serial }, now);
        link.connection = Some(connection);
        link.outgoing.set_interleaves(connection.1.has(Features::INTERLEAVING));
        self.requests.retain(|request| !matches!(request, Request::Dial(it) if it.peer == peer));
        link.id
    }

    /// Stores a link's task, or has it ended if the link was dropped while the task was started.
    pub fn set_task(&mut self, id: LinkId, task: AbortHandle) {
        match self.get(id) {
            Some(link) => link.task = Some(task),
            None => self.requests.push(Request::Abort(task)),
        }
    }

    /// Notes that a link was in use just now. Returns false if it was dropped or replaced.
    pub fn touch(&mut self, id: LinkId, now: Time) -> bool {
        self.get(id).map(|link| link.last_used = now).is_some()
    }

    /// Whether a link was quiet for so long that its peer may have closed it for that.
    pub fn was_idle(&mut self, id: LinkId, now: Time) -> bool {
        self.get(id).is_some_and(|link| now - link.last_used > IDLE / 2)
    }

    /// Has the links that `picks` chooses closed once their queues are written. It is given the
    /// peer and whether the link is idle. Returns the writers to wake.
    pub fn close(&mut self, now: Time, picks: impl Fn(PeerId, bool) -> bool) -> Vec<Waker> {
        let mut writers = Vec::new();
        for link in
            self.links.values_mut().filter(|it| picks(it.id.peer, now - it.last_used > IDLE))
        {
            link.is_closing = true;
            link.outgoing.pause(None);
            writers.extend(link.writer.take());
        }
        writers
    }

    pub fn has_room(&mut self, peer: PeerId, channel: Channel) -> bool {
        self.links.get_mut(&peer).is_none_or(|link| link.outgoing.has_room(channel))
    }

    pub fn round_trip(&self, peer: PeerId) -> Duration {
        self.connection(peer).map_or(UNKNOWN_ROUND_TRIP, |(round_trip, _)| round_trip)
    }

    pub fn features(&self, peer: PeerId) -> Option<Features> {
        self.connection(peer).map(|(_, features)| features)
    }

    pub fn take_request(&mut self) -> Option<Request> {
        self.requests.pop()
    }

    /// Drops a link and ends its task.
    pub fn remove(&mut self, peer: PeerId) {
        self.requests.extend(self.links.remove(&peer).and_then(|it| it.task).map(Request::Abort));
    }

    pub fn is_up(&self, peer: PeerId) -> bool {
        self.connection(peer).is_some()
    }

    pub fn has(&self, peer: PeerId) -> bool {
        self.links.contains_key(&peer)
    }

    pub fn any_up(&self) -> bool {
        self.links.values().any(|link| link.connection.is_some())
    }

    fn connection(&self, peer: PeerId) -> Option<(Duration, Features)> {
        self.links.get(&peer)?.connection
    }

    fn get(&mut self, id: LinkId) -> Option<&mut Link> {
        self.links.get_mut(&id.peer).filter(|link| link.id == id)
    }
}
