//! Finds out whether peers can reach this node at the address that it advertises.
//!
//! The node asks peers to *dial back*, and they report over the links that it has. So a partition
//! brings no report, rather than a false one. If a peer cannot reach the address and the host has
//! others, several peers try them all, and the node moves to one that more of them reach.

use std::time::Duration;

use crate::protocol::{Wakeup, sample};
use crate::wire::Message;
use crate::wire::roster::MAX_NAME_BYTES;
use crate::wire::services::DialBack;
use crate::{
    Channel, Context, Event, Features, PeerChange, PeerId, Protocol, Service, Time, Timer,
};

/// The pause before a round, when there is a reason for doubt.
const SOON: Duration = Duration::from_secs(1);
/// The pause between rounds while a warning stands.
const WARNED_PERIOD: Duration = Duration::from_secs(10);
/// The pause between rounds otherwise. It is long because each question costs a handshake.
const PERIOD: Duration = Duration::from_secs(300);
/// How long a round waits for reports. It allows for a slow look-up of a name.
const REPORT_TIME: Duration = Duration::from_secs(45);
/// How many rounds in a row must fail before the node warns.
const FAILURES_TO_WARN: u32 = 3;
/// The least time before addresses are compared again: if the node stayed, and if it moved.
const AFTER_STAYING: Duration = Duration::from_secs(60);
const AFTER_MOVING: Duration = Duration::from_secs(600);
/// Every new neighbour is asked, until this many have reached the address.
const CONFIRMATIONS: usize = 3;
const MAX_DOUBTERS: usize = 4;
/// How many neighbours join the doubters to compare addresses.
const VOTERS: usize = 5;
const MAX_SPARES: usize = 3;
/// How many dials a node makes for others at a time.
const MAX_DIALS: usize = 32;

/// One node's part in the checks. It emits [`Event::Changed`] when its warning begins or ends.
///
/// Invariant: while a round is open, the timer is set for the end of that round.
#[derive(Default)]
pub struct Reach {
    /// The open round: who was asked to dial which address, and whether they reached this node.
    round: Vec<(PeerId, String, Option<bool>)>,
    /// The peers to ask in the next round.
    doubters: Vec<PeerId>,
    confirmed_by: Vec<PeerId>,
    /// In how many rounds in a row a peer did not reach the advertised address.
    failures: u32,
    unreached_by: Vec<PeerId>,
    /// The other addresses that this node could advertise, the latest first.
    spares: Vec<String>,
    next_vote: Time,
    /// The dials for other nodes that the driver has yet to report on.
    dials: usize,
    wakeup: Wakeup,
}

impl Reach {
    /// The peers that keep failing to reach the advertised address.
    pub fn unreached_by(&self) -> &[PeerId] {
        &self.unreached_by
    }

    /// Has this peer try the advertised address soon.
    pub fn doubt(&mut self, peer: PeerId, cx: &mut Context) {
        if self.doubters.len() < MAX_DOUBTERS && !self.doubters.contains(&peer) {
            self.doubters.push(peer);
        }
        if self.round.is_empty() && self.unreached_by.is_empty() {
            self.wakeup.set(Timer::Cycle, SOON, cx);
        }
    }

    /// The link to `peer` uses this local address, which the node is free to advertise.
    pub fn note_local_addr(&mut self, peer: PeerId, addr: String, cx: &mut Context) {
        let is_known = addr == cx.profile.addr || self.spares.contains(&addr);
        if !is_known && cx.link_has(peer, Features::REACH) {
            self.add_spare(addr);
            self.doubt(peer, cx);
        }
    }

    /// The node advertises a new address, so what it knew of the old one is void.
    pub fn on_moved(&mut self, cx: &mut Context) {
        self.spares.retain(|spare| *spare != cx.profile.addr);
        self.round.clear();
        self.confirmed_by.clear();
        self.note_failures(Vec::new(), cx);
        self.wakeup.set(Timer::Cycle, SOON, cx);
    }

    /// Gives the outcome of an [`Event::DialBack`].
    pub fn report(&mut self, peer: PeerId, addr: String, reached: bool, cx: &mut Context) {
        self.dials = self.dials.saturating_sub(1);
        if cx.link_has(peer, Features::REACH) {
            cx.send(peer, Message::DialledBack(DialBack { addr, reached }));
        }
    }

    fn begin_round(&mut self, cx: &mut Context) {
        let mut peers = std::mem::take(&mut self.doubters);
        peers.retain(|&peer| peer != cx.me && !cx.link_lacks(peer, Features::REACH));
        let mut addrs = vec![cx.profile.addr.clone()];
        let mut wanted = usize::from(peers.is_empty());
        if self.failures > 0 && !self.spares.is_empty() && self.next_vote <= cx.now {
            self.next_vote = cx.now + AFTER_STAYING;
            addrs.extend(self.spares.iter().cloned());
            wanted = VOTERS;
        }
        let mut others = cx.neighbors().to_vec();
        others.retain(|&peer| cx.link_has(peer, Features::REACH) && !peers.contains(&peer));
        peers.extend(sample(&others, wanted, cx.me, cx.rng()));
        for &peer in &peers {
            for addr in &addrs {
                cx.send(peer, Message::DialBack(DialBack { addr: addr.clone(), reached: false }));
                self.round.push((peer, addr.clone(), None));
            }
        }
        if peers.is_empty() {
            self.confirmed_by.clear();
            self.note_failures(Vec::new(), cx);
        }
        self.wakeup.set(Timer::Cycle, if peers.is_empty() { PERIOD } else { REPORT_TIME }, cx);
    }

    fn end_round(&mut self, cx: &mut Context) {
        let (round, present) = (std::mem::take(&mut self.round), &cx.profile.addr);
        let who = |addr: &String, reached: bool| -> Vec<PeerId> {
            let reports = round.iter().filter(|it| it.1 == *addr && it.2 == Some(reached));
            reports.map(|it| it.0).collect()
        };
        let (reached, failed) = (who(present, true), who(present, false));
        let best = self.spares.iter().max_by_key(|spare| who(spare, true).len());
        let better = best.filter(|spare| who(spare, true).len() > reached.len());
        if let Some(better) = better.filter(|_| !failed.is_empty()).cloned() {
            self.next_vote = cx.now + AFTER_MOVING;
            self.add_spare(present.clone());
            cx.emit(Event::Advertise(better));
        }
        self.confirmed_by.retain(|peer| !reached.contains(peer));
        self.confirmed_by.extend(&reached);
        self.confirmed_by.truncate(CONFIRMATIONS);
        self.doubters.retain(|peer| !reached.contains(peer) && !failed.contains(peer));
        self.doubters.splice(..0, failed.iter().copied());
        self.doubters.truncate(MAX_DOUBTERS);
        let has_report = !(reached.is_empty() && failed.is_empty());
        if has_report {
            self.note_failures(failed, cx);
        }
        let pause = match () {
            _ if !self.unreached_by.is_empty() => WARNED_PERIOD,
            _ if !self.doubters.is_empty() => SOON,
            _ if !has_report => WARNED_PERIOD,
            _ => cx.jitter(PERIOD),
        };
        self.wakeup.clear();
        self.wakeup.set(Timer::Cycle, pause, cx);
    }

    fn end_round_if_complete(&mut self, cx: &mut Context) {
        if self.round.iter().all(|(_, _, reached)| reached.is_some()) {
            self.end_round(cx);
        }
    }

    fn note_failures(&mut self, failed: Vec<PeerId>, cx: &mut Context) {
        self.failures = if failed.is_empty() { 0 } else { self.failures.saturating_add(1) };
        let unreached_by = if self.failures >= FAILURES_TO_WARN { failed } else { Vec::new() };
        if unreached_by.is_empty() != self.unreached_by.is_empty() {
            cx.emit(Event::Changed);
        }
        self.unreached_by = unreached_by;
    }

    fn add_spare(&mut self, addr: String) {
        self.spares.truncate(MAX_SPARES - 1);
        self.spares.insert(0, addr);
    }
}

impl Protocol for Reach {
    fn on_message(&mut self, from: PeerId, message: Message, cx: &mut Context) {
        match message {
            Message::DialBack(DialBack { addr, .. })
                if self.dials < MAX_DIALS && addr.len() <= 2 * MAX_NAME_BYTES =>
            {
                self.dials += 1;
                cx.emit(Event::DialBack(from, addr));
            }
            Message::DialledBack(DialBack { addr, reached }) => {
                if let Some(asked) = self.round.iter_mut().find(|it| it.0 == from && it.1 == addr) {
                    asked.2 = Some(reached);
                    self.end_round_if_complete(cx);
                }
            }
            _ => {}
        }
    }

    fn on_timer(&mut self, _: Timer, cx: &mut Context) {
        if self.wakeup.fire(cx.now).is_some() {
            if self.round.is_empty() { self.begin_round(cx) } else { self.end_round(cx) }
        }
    }

    fn on_peer(&mut self, peer: PeerId, change: PeerChange, cx: &mut Context) {
        match change {
            PeerChange::NeighborUp
                if self.confirmed_by.len() < CONFIRMATIONS
                    && !self.confirmed_by.contains(&peer)
                    && cx.link_has(peer, Features::REACH) =>
            {
                self.doubt(peer, cx);
            }
            PeerChange::LinkLost(_) | PeerChange::Failed | PeerChange::Left => {
                self.doubters.retain(|&doubter| doubter != peer);
                if self.round.iter().any(|it| it.0 == peer) {
                    self.round.retain(|it| it.0 != peer);
                    self.end_round_if_complete(cx);
                }
            }
            _ => {}
        }
    }

    fn knows(&self, peer: PeerId) -> bool {
        self.doubters.contains(&peer) || self.unreached_by.contains(&peer)
    }
}

impl Service for Reach {
    const CHANNEL: Channel = Channel::REACH;
}
