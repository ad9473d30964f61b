//! Neighbours send each other keepalives (*beats*), so that a link that dies silently is noticed.

use std::time::Duration;

use crate::wire::{Message, Partial};
use crate::{Context, Event, PeerChange, PeerId, Protocol, Time, Timer};

/// How often a node sends a beat to each neighbour.
pub const BEAT_PERIOD: Duration = Duration::from_secs(1);
/// A neighbour that is not heard for this long is hung up on.
pub const SILENCE: Duration = Duration::from_secs(3);
/// The same while frames crawl to this node. Behind a full queue, TCP takes seconds to replace one
/// lost packet, and holds back all that follow it.
pub const CONGESTED_SILENCE: Duration = Duration::from_secs(10);

/// Invariant: while keepalives are on, `heard` lists exactly the neighbours.
#[derive(Default)]
pub(crate) struct Keepalive {
    heard: Vec<(PeerId, Time)>,
    last_beat: Time,
    /// Until when a slow frame counts as a sign that this node's own connection is congested.
    congested_until: Time,
}

impl Keepalive {
    /// Any frame counts as a sign of life, so a beat needs no content.
    pub fn on_heard(&mut self, from: PeerId, now: Time) {
        if let Some((_, heard)) = self.heard.iter_mut().find(|(peer, _)| *peer == from) {
            *heard = now;
        }
    }
}

impl Protocol for Keepalive {
    fn start(&mut self, cx: &mut Context) {
        if cx.settings.keepalive {
            self.last_beat = cx.now;
            let phase = cx.jitter(BEAT_PERIOD * 3 / 4);
            cx.set_timer(Timer::Cycle, phase);
        }
    }

    fn on_piece(&mut self, _: PeerId, piece: &Partial, cx: &mut Context) {
        if piece.is_slow {
            self.congested_until = cx.now + CONGESTED_SILENCE;
        }
    }

    fn on_timer(&mut self, _: Timer, cx: &mut Context) {
        // If this timer is late, this node was stalled. That time does not count as silence.
        let stall = cx.now - (self.last_beat + BEAT_PERIOD);
        self.last_beat = cx.now;
        let silence = if cx.now < self.congested_until { CONGESTED_SILENCE } else { SILENCE };
        for (peer, heard) in &mut self.heard {
            *heard = (*heard + stall).min(cx.now);
            if cx.now - *heard >= silence {
                cx.emit(Event::HangUp(*peer));
            } else {
                cx.send(*peer, Message::Beat(()));
            }
        }
        cx.set_timer(Timer::Cycle, BEAT_PERIOD);
    }

    fn on_peer(&mut self, peer: PeerId, change: PeerChange, cx: &mut Context) {
        match change {
            PeerChange::NeighborUp if cx.settings.keepalive => self.heard.push((peer, cx.now)),
            PeerChange::NeighborDown => self.heard.retain(|(known, _)| *known != peer),
            _ => {}
        }
    }
}
