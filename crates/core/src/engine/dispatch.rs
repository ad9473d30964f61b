//! Calls each protocol with its context, and passes on the events that it emits.

use super::Engine;
use super::lane::Lane;
use crate::membership::{Healing, Membership};
use crate::roster::Roster;
use crate::store::Section;
use crate::{Channel, Context, Event, Features, Host, Loss, PeerChange, PeerId, Protocol};

impl Engine {
    /// Calls the protocol on `channel`, if this node runs one.
    pub(super) fn on(
        &mut self,
        channel: Channel,
        host: &mut dyn Host,
        call: impl FnOnce(&mut dyn Protocol, &mut Context),
    ) {
        self.dispatch(channel, host, call);
        match (channel, Section::on(channel)) {
            (Channel::CALENDAR, _) => self.after_calendar(host),
            (Channel::HISTORY, _) => self.after_history(host),
            (Channel::SUBSCRIPTIONS, _) => self.after_subscriptions(host),
            (_, Some(section)) => self.after_store(section, host),
            _ => {}
        }
    }

    /// As [`on`](Self::on), without what follows a call of some services.
    pub(super) fn dispatch(
        &mut self,
        channel: Channel,
        host: &mut dyn Host,
        call: impl FnOnce(&mut dyn Protocol, &mut Context),
    ) {
        let protocol: Option<&mut dyn Protocol> = match channel {
            Channel::MEMBERSHIP => return self.with_membership(host, |it, cx| call(it, cx)),
            Channel::ROSTER => return self.with_roster(host, |it, cx| call(it, cx)),
            Channel::SUBVIEW => return self.with_subview(host, call),
            Channel::KEEPALIVE => Some(&mut self.keepalive),
            Channel::HEALING => Some(&mut self.healing),
            _ if channel.carries_topics() => {
                let lane = self.lanes.iter_mut().find(|lane| lane.channel == channel);
                lane.map(|lane| &mut *lane.broadcast as &mut dyn Protocol)
            }
            _ => self.services.iter_mut().find(|it| it.0 == channel).map(|it| &mut *it.1),
        };
        let Some(protocol) = protocol else { return };
        let roster = self.roster.as_deref();
        let mut cx = self.local.context(channel, Some(&*self.membership), roster, host);
        call(protocol, &mut cx);
        self.pass_on(channel, cx.events, host);
    }

    /// Calls every protocol.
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
        // The views are last, so the others hear of a lost link while its peer is a neighbour.
        self.on(Channel::SUBVIEW, host, &mut call);
        self.on(Channel::MEMBERSHIP, host, call);
    }

    pub(super) fn tell(&mut self, peer: PeerId, change: PeerChange, host: &mut dyn Host) {
        if let (Some(exit), PeerChange::LinkLost(_)) = (&mut self.exit, change) {
            exit.on_link_lost(peer, host.now());
        }
        // The channels that need a feature hear of their neighbours from the subview.
        let is_for_all = self.local.subview.is_none()
            || !matches!(change, PeerChange::NeighborUp | PeerChange::NeighborDown);
        self.each(host, |protocol, cx| {
            if is_for_all || cx.channel().needs() == Features::NONE {
                protocol.on_peer(peer, change, cx);
            }
        });
    }

    fn with_subview(
        &mut self,
        host: &mut dyn Host,
        call: impl FnOnce(&mut dyn Protocol, &mut Context),
    ) {
        // Taken out, so that it can change while the context borrows the rest.
        let Some(mut subview) = self.local.subview.take() else { return };
        let roster = self.roster.as_deref();
        let mut cx = self.local.context(Channel::SUBVIEW, Some(&*self.membership), roster, host);
        call(&mut *subview, &mut cx);
        let events = cx.events;
        self.local.subview = Some(subview);
        self.pass_on_from_subview(events, host);
    }

    fn pass_on_from_subview(&mut self, events: Vec<Event>, host: &mut dyn Host) {
        for event in events {
            let Event::Peer(peer, change) = event else { continue };
            // The calendar is first: a new peer must know the time before it sends its messages.
            for channel in [
                Channel::CALENDAR,
                Channel::DATABASES,
                Channel::SUBSCRIPTIONS,
                Channel::SHARDED,
                Channel::QUERIES,
            ] {
                self.on(channel, host, |protocol, cx| protocol.on_peer(peer, change, cx));
            }
        }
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
        let (channel, roster) = (self.lanes[index].channel, self.roster.as_deref());
        let mut cx = self.local.context(channel, Some(&*self.membership), roster, host);
        call(&mut self.lanes[index], &mut cx);
        self.pass_on(channel, cx.events, host);
    }

    pub(super) fn with_membership(
        &mut self,
        host: &mut dyn Host,
        call: impl FnOnce(&mut dyn Membership, &mut Context),
    ) {
        let mut cx = self.local.context(Channel::MEMBERSHIP, None, self.roster.as_deref(), host);
        call(&mut *self.membership, &mut cx);
        self.pass_on(Channel::MEMBERSHIP, cx.events, host);
    }

    pub(super) fn with_roster(
        &mut self,
        host: &mut dyn Host,
        call: impl FnOnce(&mut Roster, &mut Context),
    ) {
        let Some(roster) = &mut self.roster else { return };
        let mut cx = self.local.context(Channel::ROSTER, Some(&*self.membership), None, host);
        call(roster, &mut cx);
        self.pass_on(Channel::ROSTER, cx.events, host);
    }

    pub(super) fn with_healing<T>(
        &mut self,
        host: &mut dyn Host,
        call: impl FnOnce(&mut Healing, &mut Context) -> T,
    ) -> T {
        let roster = self.roster.as_deref();
        let mut cx = self.local.context(Channel::HEALING, Some(&*self.membership), roster, host);
        let result = call(&mut self.healing, &mut cx);
        self.pass_on(Channel::HEALING, cx.events, host);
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
            if channel.carries_topics() && matches!(event, Event::Changed) {
                self.announce_routes(host);
            } else if channel.carries_topics() {
                self.deliver(channel, event, host);
            } else {
                host.emit(channel, event);
            }
            if let Some((peer, change)) = change {
                self.tell(peer, change, host);
            }
        }
    }
}
