//! Neighbours send each other keepalives (*beats*), so that a link that dies silently is noticed.
//!
//! A node spreads its beats out, so that with five neighbours each gets one in turn. If the node
//! vanishes, one of them misses a beat almost at once. So it is noticed as soon as if all got every
//! beat, for a fraction of the traffic.

use std::time::Duration;

use crate::protocol::SILENCE;
use crate::wire::membership::Beat;
use crate::wire::{Message, Partial};
use crate::{Context, Event, PeerChange, PeerId, Protocol, Time, Timer};

/// Beats go out on ticks, and say in ticks when the next is due.
const TICK: Duration = Duration::from_millis(500);
/// The ticks between two beats on a link. The first release needs the fewest.
const FEWEST_TICKS: u32 = 2;
const MOST_TICKS: u32 = 5;
/// A neighbour is hung up on if its beat is this late, and it has been silent for [`SILENCE`].
const GRACE: Duration = Duration::from_secs(2);
/// Replaces [`SILENCE`] while frames crawl to this node. Behind a full queue, TCP takes seconds to
/// replace one lost packet, and holds back all that follow it.
pub const CONGESTED_SILENCE: Duration = Duration::from_secs(10);

/// Invariant: while keepalives are on, `links` lists exactly the neighbours.
#[derive(Default)]
pub(crate) struct Keepalive {
    links: Vec<Link>,
    last_tick: Time,
    /// Until when a slow frame counts as a sign that this node's own connection is congested.
    congested_until: Time,
}

struct Link {
    peer: PeerId,
    heard: Time,
    /// When the neighbour's next beat is due.
    expected: Time,
    /// The most ticks that the neighbour wants between two beats.
    wanted_ticks: u32,
    /// The ticks until this node sends its next.
    ticks_left: u32,
}

impl Keepalive {
    /// Any frame counts as a sign of life.
    pub fn on_heard(&mut self, from: PeerId, now: Time) {
        self.link(from).into_iter().for_each(|link| link.heard = now);
    }

    fn link(&mut self, peer: PeerId) -> Option<&mut Link> {
        self.links.iter_mut().find(|link| link.peer == peer)
    }

    /// Sends a beat, and plans the next as late as both ends allow, on a free tick if there is one.
    fn beat(&mut self, index: usize, cx: &mut Context) {
        // With few neighbours, it needs their beats more often, to tell soon that it is cut off.
        let wanted_ticks = (self.links.len() as u32).clamp(FEWEST_TICKS, MOST_TICKS);
        let most = wanted_ticks.min(self.links[index].wanted_ticks);
        let is_free = |ticks: &u32| self.links.iter().all(|link| link.ticks_left != *ticks);
        let next_ticks = (FEWEST_TICKS..=most).rev().find(is_free).unwrap_or(most);
        self.links[index].ticks_left = next_ticks;
        cx.send(self.links[index].peer, Message::Beat(Beat { next_ticks, wanted_ticks }));
    }
}

impl Protocol for Keepalive {
    fn start(&mut self, cx: &mut Context) {
        if cx.settings.keepalive {
            self.last_tick = cx.now;
            let phase = cx.jitter(TICK * 3 / 4);
            cx.set_timer(Timer::Cycle, phase);
        }
    }

    fn on_message(&mut self, from: PeerId, message: Message, cx: &mut Context) {
        if let (Message::Beat(beat), Some(link)) = (message, self.link(from)) {
            link.expected = cx.now + TICK * beat.next_ticks.clamp(FEWEST_TICKS, MOST_TICKS);
            link.wanted_ticks = beat.wanted_ticks.max(FEWEST_TICKS);
        }
    }

    fn on_piece(&mut self, _: PeerId, piece: &Partial, cx: &mut Context) {
        if piece.is_slow {
            self.congested_until = cx.now + CONGESTED_SILENCE;
        }
    }

    fn on_timer(&mut self, _: Timer, cx: &mut Context) {
        // If this timer is late, this node was stalled. That time does not count as silence.
        let stall = cx.now - (self.last_tick + TICK);
        self.last_tick = cx.now;
        let silence = if cx.now < self.congested_until { CONGESTED_SILENCE } else { SILENCE };
        for link in &mut self.links {
            (link.heard, link.expected) = ((link.heard + stall).min(cx.now), link.expected + stall);
            // After a stall, the neighbours are about to hang up, so each gets a beat at once.
            link.ticks_left = if stall > TICK { 0 } else { link.ticks_left.saturating_sub(1) };
        }
        for index in 0..self.links.len() {
            let link = &self.links[index];
            if cx.now - link.heard >= silence && cx.now - link.expected >= GRACE {
                cx.emit(Event::HangUp(link.peer));
            } else if link.ticks_left == 0 {
                self.beat(index, cx);
            }
        }
        cx.set_timer(Timer::Cycle, TICK);
    }

    fn on_peer(&mut self, peer: PeerId, change: PeerChange, cx: &mut Context) {
        match change {
            PeerChange::NeighborUp if cx.settings.keepalive => self.links.push(Link {
                peer,
                heard: cx.now,
                expected: cx.now,
                wanted_ticks: FEWEST_TICKS,
                ticks_left: FEWEST_TICKS,
            }),
            PeerChange::NeighborDown => self.links.retain(|link| link.peer != peer),
            _ => {}
        }
    }
}
