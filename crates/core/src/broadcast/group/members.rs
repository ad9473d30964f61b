//! The members of a group: which process has each name, and the link to it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::perfect_link::{Item, PerfectLink};
use crate::broadcast::held::Held;
use crate::broadcast::seen::Seen;
use crate::wire::Message;
use crate::wire::group::{Holding, Holdings};
use crate::{Context, PeerId, Time};

/// A member, by the place of its name among the sorted names. It stays the same over restarts.
pub type MemberIndex = usize;

/// The papers' Π, `correct`, `delivered` and perfect links.
pub struct Group {
    /// This node's index.
    pub me: MemberIndex,
    /// The batches that have come, whether or not they are delivered yet.
    pub seen: Seen,
    pub(super) names: Arc<[String]>,
    pub(super) members: Vec<Member>,
    pub(super) indexes: BTreeMap<PeerId, MemberIndex>,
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
    pub link: PerfectLink,
}

impl Group {
    pub(super) fn new(names: Arc<[String]>) -> Self {
        let members = names.iter().map(|_| Member::default()).collect();
        let (seen, indexes) = (Seen::new(true), BTreeMap::new());
        Self { me: 0, seen, names, members, indexes, published_bytes: 0 }
    }

    /// Every member.
    pub fn all(&self) -> Range<MemberIndex> {
        0..self.members.len()
    }

    /// Every member but this node.
    pub fn others(&self) -> impl Iterator<Item = MemberIndex> + use<> {
        let me = self.me;
        self.all().filter(move |&index| index != me)
    }

    /// Whether no one has declared this member crashed. It may not have started yet.
    pub fn is_correct(&self, index: MemberIndex) -> bool {
        !self.members[index].is_crashed
    }

    /// A member's process, unless it has crashed.
    pub fn process(&self, index: MemberIndex) -> Option<PeerId> {
        self.members[index].present()
    }

    /// The member that a process is, unless it has crashed.
    pub fn index_of(&self, process: PeerId) -> Option<MemberIndex> {
        self.indexes.get(&process).copied().filter(|&index| self.is_correct(index))
    }

    /// The member that has a name.
    pub fn index_named(&self, name: &str) -> Option<MemberIndex> {
        self.names.binary_search_by(|known| known.as_str().cmp(name)).ok()
    }

    /// Sends over a perfect link. What is sent to a crashed member waits for its next incarnation.
    pub fn send(&mut self, to: MemberIndex, item: Item, cx: &mut Context) {
        let member = &mut self.members[to];
        member.link.push(item, cx);
        if let Some(process) = member.present() {
            member.link.flush(process, cx);
        }
    }

    /// Best-effort broadcast, to all but this node.
    pub fn send_to_all(&mut self, held: &Held, holdings: &[Holding], cx: &mut Context) {
        for index in self.others() {
            self.send(index, Item::Batch(held.clone(), holdings.to_vec()), cx);
        }
    }

    /// What this node holds of an origin.
    pub fn holding(&self, origin: PeerId, cx: &Context) -> Holding {
        Holding { holder: cx.me, origin, end: self.seen.frontier(origin) }
    }

    /// Sends acknowledgements. They may be lost: whoever still waits for one asks for a `reply`.
    pub fn tell(&self, to: MemberIndex, rows: Vec<Holding>, reply: bool, cx: &mut Context) {
        if let Some(process) = self.process(to) {
            cx.send(process, Message::Holdings(Box::new(Holdings { rows, reply })));
        }
    }

    /// Whether this node has published a window's worth, from its batch `oldest` on.
    pub fn is_window_full(&self, oldest: &Held, cx: &Context) -> bool {
        self.published_bytes.saturating_sub(oldest.batch.offset) > self.window_bytes(cx)
    }

    /// A member that answers, but has more than a window waiting for it.
    pub(super) fn slow_member(&self, cx: &Context) -> Option<MemberIndex> {
        let window_bytes = self.window_bytes(cx);
        self.responsive(cx.now)
            .find(|(_, link)| link.bytes() > window_bytes)
            .map(|(index, _)| index)
    }

    /// The links of the members that are present and answer.
    pub(super) fn responsive(
        &self,
        now: Time,
    ) -> impl Iterator<Item = (MemberIndex, &PerfectLink)> {
        let present = self.others().filter(|&index| self.process(index).is_some());
        present
            .map(|index| (index, &self.members[index].link))
            .filter(move |it| !it.1.is_unresponsive(now))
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
