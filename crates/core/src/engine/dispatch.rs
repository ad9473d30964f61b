//! Lends each protocol its context, and passes on what it emits.

use super::lane::Lane;
use super::{Engine, Local};
use crate::membership::{Healing, Membership};
use crate::roster::Roster;
use crate::{Channel, Context, Event, Host, Loss, Members, PeerChange, PeerId, Protocol, View};

/// The parts of an engine that a protocol may read while it runs.
pub(super) struct Lender<'a> {
    local: &'a Local,
    view: Option<&'a dyn View>,
    members: Option<&'a Members>,
}

impl<'a> Lender<'a> {
    pub fn new(local: &'a Local, view: Option<&'a dyn View>, roster: Option<&'a Roster>) -> Self {
        Self { local, view, members: roster.map(Roster::members) }
    }

    pub fn run<T>(
        self,
        channel: Channel,
        host: &mut dyn Host,
        call: impl FnOnce(&mut Context) -> T,
    ) -> (T, Vec<Event>) {
        let mut cx = Context {
            now: host.now(),
            me: self.local.id,
            profile: &self.local.profile,
            since: self.local.since,
            first_from: self.local.first_from,
            settings: &self.local.stack.settings,
            members: self.members,
            view: self.view,
            channel,
            host,
            events: Vec::new(),
        };
        (call(&mut cx), cx.events)
    }
}

impl Engine {
    /// Calls the protocol on `channel`, if this node runs one.
    pub(super) fn on(
        &mut self,
        channel: Channel,
        host: &mut dyn Host,
        call: impl FnOnce(&mut dyn Protocol, &mut Context),
    ) {
        let protocol: Option<&mut dyn Protocol> = match channel {
            Channel::MEMBERSHIP => return self.with_membership(host, |it, cx| call(it, cx)),
            Channel::ROSTER => return self.with_roster(host, |it, cx| call(it, cx)),
            Channel::KEEPALIVE => Some(&mut self.keepalive),
            Channel::HEALING => Some(&mut self.healing),
            _ if channel.carries_topics() => {
                let lane = self.lanes.iter_mut().find(|lane| lane.channel == channel);
                lane.map(|lane| &mut *lane.broadcast as &mut dyn Protocol)
            }
            _ => self.services.iter_mut().find(|it| it.0 == channel).map(|it| &mut *it.1),
        };
        let Some(protocol) = protocol else { return };
        let lender = Lender::new(&self.local, Some(&*self.membership), self.roster.as_deref());
        let ((), events) = lender.run(channel, host, |cx| call(protocol, cx));
        self.pass_on(channel, events, host);
    }

    /// Calls every protocol. Services come before lanes, so that they get a link's room first.
    pub(super) fn each(
        &mut self,
        host: &mut dyn Host,
        mut call: impl FnMut(&mut dyn Protocol, &mut Context),
    ) {
        for channel in [Channel::KEEPALIVE, Channel::HEALING, Channel::ROSTER] {
            self.on(channel, host, &mut call);
        }
        for index in 0..self.services.len() {
            self.on(self.services[index].0, host, &mut call);
        }
        self.each_lane(host, |lane, cx| call(&mut *lane.broadcast, cx));
        // Last, so that the others see how a link was lost while its peer is still a neighbour.
        self.on(Channel::MEMBERSHIP, host, call);
    }

    pub(super) fn tell(&mut self, peer: PeerId, change: PeerChange, host: &mut dyn Host) {
        if let (Some(exit), PeerChange::LinkLost(_)) = (&mut self.exit, change) {
            exit.on_link_lost(peer, host.now());
        }
        self.each(host, |protocol, cx| protocol.on_peer(peer, change, cx));
    }

    pub(super) fn each_lane(
        &mut self,
        host: &mut dyn Host,
        mut call: impl FnMut(&mut Lane, &mut Context),
    ) {
        for index in 0..self.lanes.len() {
            self.with_lane(index, host, &mut call);
        }
    }

    pub(super) fn with_lane(
        &mut self,
        index: usize,
        host: &mut dyn Host,
        call: impl FnOnce(&mut Lane, &mut Context),
    ) {
        let lane = &mut self.lanes[index];
        let channel = lane.channel;
        let lender = Lender::new(&self.local, Some(&*self.membership), self.roster.as_deref());
        let ((), events) = lender.run(channel, host, |cx| call(lane, cx));
        self.pass_on(channel, events, host);
    }

    pub(super) fn with_membership(
        &mut self,
        host: &mut dyn Host,
        call: impl FnOnce(&mut dyn Membership, &mut Context),
    ) {
        let lender = Lender::new(&self.local, None, self.roster.as_deref());
        let ((), events) =
            lender.run(Channel::MEMBERSHIP, host, |cx| call(&mut *self.membership, cx));
        self.pass_on(Channel::MEMBERSHIP, events, host);
    }

    pub(super) fn with_roster(
        &mut self,
        host: &mut dyn Host,
        call: impl FnOnce(&mut Roster, &mut Context),
    ) {
        let Some(roster) = &mut self.roster else { return };
        let lender = Lender::new(&self.local, Some(&*self.membership), None);
        let ((), events) = lender.run(Channel::ROSTER, host, |cx| call(roster, cx));
        self.pass_on(Channel::ROSTER, events, host);
    }

    pub(super) fn with_healing<T>(
        &mut self,
        host: &mut dyn Host,
        call: impl FnOnce(&mut Healing, &mut Context) -> T,
    ) -> T {
        let lender = Lender::new(&self.local, Some(&*self.membership), self.roster.as_deref());
        let (result, events) = lender.run(Channel::HEALING, host, |cx| call(&mut self.healing, cx));
        self.pass_on(Channel::HEALING, events, host);
        result
    }

    #[inline]
    fn pass_on(&mut self, channel: Channel, events: Vec<Event>, host: &mut dyn Host) {
        if !events.is_empty() {
            self.pass_on_each(channel, events, host);
        }
    }

    fn pass_on_each(&mut self, channel: Channel, events: Vec<Event>, host: &mut dyn Host) {
        for event in events {
            let change = match event {
                Event::Peer(peer, change) => Some((peer, change)),
                Event::HangUp(peer) => Some((peer, PeerChange::LinkLost(Loss::Silent))),
                _ => None,
            };
            host.emit(channel, event);
            if let Some((peer, change)) = change {
                self.tell(peer, change, host);
            }
        }
    }
}
