//! The members of a group: which process sits in each seat, and the link to it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::link::{Item, Link};
use crate::broadcast::held::Held;
use crate::broadcast::seen::Seen;
use crate::wire::Message;
use crate::wire::group::{Holding, Holdings};
use crate::{Context, PeerId, Time};

/// A member, by the place of its name among the sorted names. It stays the same over restarts.
pub type Seat = usize;

/// The papers' Π, `correct`, `delivered` and perfect links.
pub struct Group {
    /// This node's seat.
    pub me: Seat,
    /// The batches that have come, whether or not they are delivered yet.
    pub seen: Seen,
    pub(super) names: Arc<[String]>,
    pub(super) members: Vec<Member>,
    pub(super) seats: BTreeMap<PeerId, Seat>,
    /// The cost of all that this node has published.
    pub(super) published_bytes: u64,
}

#[derive(Default)]
pub(super) struct Member {
    /// `None` until the roster has listed one.
    pub process: Option<PeerId>,
    pub is_crashed: bool,
    /// How often this node has declared the process crashed, and how often the other way round.
    pub verdicts_given: u32,
    pub verdicts_taken: u32,
    pub link: Link,
}

impl Group {
    pub(super) fn new(names: Arc<[String]>) -> Self {
        let members = names.iter().map(|_| Member::default()).collect();
        let (seen, seats) = (Seen::new(true), BTreeMap::new());
        Self { me: 0, seen, names, members, seats, published_bytes: 0 }
    }

    /// Every seat.
    pub fn all(&self) -> Range<Seat> {
        0..self.members.len()
    }

    /// Every seat but this node's.
    pub fn others(&self) -> impl Iterator<Item = Seat> + use<> {
        let me = self.me;
        self.all().filter(move |&seat| seat != me)
    }

    /// Whether no one has declared this member crashed. It may not have started yet.
    pub fn is_correct(&self, seat: Seat) -> bool {
        !self.members[seat].is_crashed
    }

    /// The process in a seat, unless it has crashed.
    pub fn process(&self, seat: Seat) -> Option<PeerId> {
        self.members[seat].present()
    }

    /// The seat of a process, unless it has crashed.
    pub fn seat_of(&self, process: PeerId) -> Option<Seat> {
        self.seats.get(&process).copied().filter(|&seat| self.is_correct(seat))
    }

    /// The seat of a name.
    pub fn seat_named(&self, name: &str) -> Option<Seat> {
        self.names.binary_search_by(|known| known.as_str().cmp(name)).ok()
    }

    /// Sends over a perfect link. What is sent to a crashed member waits for its next incarnation.
    pub fn send(&mut self, to: Seat, item: Item, cx: &mut Context) {
        let member = &mut self.members[to];
        member.link.push(item, cx);
        if let Some(process) = member.present() {
            member.link.flush(process, cx);
        }
    }

    /// Best-effort broadcast, to all but this node.
    pub fn send_to_all(&mut self, held: &Held, holdings: &[Holding], cx: &mut Context) {
        for seat in self.others() {
            self.send(seat, Item::Batch(held.clone(), holdings.to_vec()), cx);
        }
    }

    /// What this node holds of an origin.
    pub fn holding(&self, origin: PeerId, cx: &Context) -> Holding {
        Holding { holder: cx.me, origin, end: self.seen.frontier(origin) }
    }

    /// Sends acknowledgements. They may be lost: whoever still waits for one asks for a `reply`.
    pub fn tell(&self, to: Seat, rows: Vec<Holding>, reply: bool, cx: &mut Context) {
        if let Some(process) = self.process(to) {
            cx.send(process, Message::Holdings(Box::new(Holdings { rows, reply })));
        }
    }

    /// Whether this node has published a window's worth, from its batch `oldest` on.
    pub fn is_window_full(&self, oldest: &Held, cx: &Context) -> bool {
        self.published_bytes.saturating_sub(oldest.batch.offset) > self.window_bytes(cx)
    }

    /// A member that answers, but has more than a window waiting for it.
    pub(super) fn slow_seat(&self, cx: &Context) -> Option<Seat> {
        let window_bytes = self.window_bytes(cx);
        self.responsive(cx.now).find(|(_, link)| link.bytes() > window_bytes).map(|(seat, _)| seat)
    }

    /// The links of the members that are present and not stuck.
    pub(super) fn responsive(&self, now: Time) -> impl Iterator<Item = (Seat, &Link)> {
        let present = self.others().filter(|&seat| self.process(seat).is_some());
        present.map(|seat| (seat, &self.members[seat].link)).filter(move |it| !it.1.is_stuck(now))
    }

    /// The windows of all members together take a quarter of one's retention.
    fn window_bytes(&self, cx: &Context) -> u64 {
        cx.settings.retention_bytes / 4 / self.members.len() as u64
    }
}

impl Member {
    pub fn present(&self) -> Option<PeerId> {
        self.process.filter(|_| !self.is_crashed)
    }
}
