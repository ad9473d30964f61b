//! The ring and the star: fixed overlays, as baselines for the simulator. Neither routes around a
//! failure.

use std::sync::Arc;
use std::time::Duration;

use super::symmetric::Links;
use super::{Census, Membership};
use crate::protocol::params::{Built, Params, SettingsError};
use crate::wire::Message;
use crate::{Context, PeerChange, PeerId, Protocol, Timer, View};

const RETRY: Duration = Duration::from_secs(1);

/// The places that a place dials, on a line of so many. All are lower, and so have started.
type Plan = fn(place: usize, nodes: usize) -> Vec<usize>;

/// Each node is linked to the one before it and the one after it.
pub(crate) fn ring(_: &mut Params, census: Option<&Census>) -> Built<dyn Membership> {
    factory("ring", census, |place, nodes| {
        let closing = (place > 1 && place == nodes - 1).then_some(0);
        place.checked_sub(1).into_iter().chain(closing).collect()
    })
}

/// The first node is linked to all others.
pub(crate) fn star(_: &mut Params, census: Option<&Census>) -> Built<dyn Membership> {
    factory("star", census, |place, _| (place > 0).then_some(0).into_iter().collect())
}

fn factory(name: &str, census: Option<&Census>, plan: Plan) -> Built<dyn Membership> {
    let Some(census) = census.cloned() else {
        return Err(SettingsError(format!("membership `{name}` runs only in the simulator")));
    };
    Ok(Arc::new(move || {
        let (census, links) = (census.clone(), Links::default());
        Box::new(Shape { census, plan, links, is_timer_set: false })
    }))
}

struct Shape {
    census: Census,
    plan: Plan,
    links: Links,
    is_timer_set: bool,
}

impl Shape {
    fn dial(&mut self, cx: &mut Context) {
        let (Some(place), line) = (self.census.place(cx.me), self.census.line()) else { return };
        let mut missing = (self.plan)(place, line.len());
        missing.retain(|&mate| !self.links.contains(line[mate]));
        for &mate in &missing {
            cx.send(line[mate], Message::Link(false));
        }
        if !missing.is_empty() {
            self.retry(cx);
        }
    }

    fn retry(&mut self, cx: &mut Context) {
        if !std::mem::replace(&mut self.is_timer_set, true) {
            cx.set_timer(Timer::Retry, RETRY);
        }
    }
}

impl View for Shape {
    fn neighbors(&self) -> &[PeerId] {
        self.links.peers()
    }
}

impl Membership for Shape {
    fn join(&mut self, _: PeerId, _: &mut Context) {}

    fn leave(&mut self, _: &mut Context) {}

    fn on_stranger(&mut self, peer: PeerId, cx: &mut Context) {
        cx.send(peer, Message::Unlink(Default::default()));
    }
}

impl Protocol for Shape {
    fn start(&mut self, cx: &mut Context) {
        self.dial(cx);
    }

    fn on_message(&mut self, from: PeerId, message: Message, cx: &mut Context) {
        match message {
            Message::Link(_) => self.links.accept(from, cx),
            Message::Linked(()) => self.links.add(from, cx),
            Message::Unlink(_) if self.links.remove(from, cx) => self.retry(cx),
            _ => {}
        }
    }

    fn on_timer(&mut self, _: Timer, cx: &mut Context) {
        self.is_timer_set = false;
        self.dial(cx);
    }

    fn on_peer(&mut self, peer: PeerId, change: PeerChange, cx: &mut Context) {
        if matches!(change, PeerChange::LinkLost(_)) && self.links.remove(peer, cx) {
            self.retry(cx);
        }
    }
}
