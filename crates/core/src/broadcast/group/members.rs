//! The members of a group: which process has each name, whether it has crashed, and its link.
//!
//! A fail-stop algorithm needs a detector that is never wrong. A real one can be, so a process
//! that is declared crashed is *excluded*: no one listens to it or waits for it. If the process is
//! alive, it is told so. It then gives its subscribers a gap notice, and rejoins as if restarted.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::perfect_link::{Item, PerfectLink};
use crate::broadcast::held::Held;
use crate::broadcast::seen::Seen;
use crate::wire::Message;
use crate::wire::group::{Holding, Holdings};
use crate::wire::roster::Status;
use crate::{Context, Event, Gap, PeerId, Time};

/// Exclusions that come this close together have one cause, and get one gap notice.
const ONE_ABSENCE: Duration = Duration::from_secs(5);

/// A member, by the place of its name among the sorted names. It stays the same over restarts.
pub type MemberIndex = usize;

/// What the textbook's algorithms build on: the set Π of members, `correct`, and perfect links.
///
/// Invariant: each process in `indexes` is the latest process of the member that it points to.
pub struct Group {
    me: MemberIndex,
    names: Arc<[String]>,
    members: Vec<Member>,
    indexes: BTreeMap<PeerId, MemberIndex>,
    seen: Seen,
    /// The cost of all that this node has published.
    published_bytes: u64,
    /// When this node last told its subscribers that it had been excluded.
    rejoined: Time,
}

#[derive(Default)]
struct Member {
    /// `None` until the roster has listed a process of this name.
    process: Option<PeerId>,
    is_crashed: bool,
    /// How often this node has declared the member crashed, and how often the other way round.
    verdicts_given: u32,
    verdicts_taken: u32,
    link: PerfectLink,
}

impl Group {
    pub fn new(names: Arc<[String]>) -> Self {
        let members = names.iter().map(|_| Member::default()).collect();
        let (seen, indexes) = (Seen::new(true), BTreeMap::new());
        Self { me: 0, names, members, indexes, seen, published_bytes: 0, rejoined: Time::LONG_AGO }
    }

    pub fn start(&mut self, cx: &Context) {
        // A node whose name is not in its group has refused to start.
        self.me = self.index_named(&cx.profile.name).unwrap_or(0);
        self.members[self.me].process = Some(cx.me);
        self.indexes.insert(cx.me, self.me);
    }

    pub fn me(&self) -> MemberIndex {
        self.me
    }

    /// The batches that have come, whether or not they are delivered yet.
    pub fn seen(&mut self) -> &mut Seen {
        &mut self.seen
    }

    pub fn name(&self, index: MemberIndex) -> &str {
        &self.names[index]
    }

    pub fn link(&mut self, index: MemberIndex) -> &mut PerfectLink {
        &mut self.members[index].link
    }

    pub fn all(&self) -> Range<MemberIndex> {
        0..self.members.len()
    }

    /// Every member but this node.
    pub fn others(&self) -> impl Iterator<Item = MemberIndex> + use<> {
        let me = self.me;
        self.all().filter(move |&index| index != me)
    }

    /// Whether this node has not declared the member crashed. The member may not have started yet.
    pub fn is_correct(&self, index: MemberIndex) -> bool {
        !self.members[index].is_crashed
    }

    /// A member's latest process, crashed or not.
    pub fn last_process(&self, index: MemberIndex) -> Option<PeerId> {
        self.members[index].process
    }

    /// A member's process, unless it has crashed.
    pub fn process(&self, index: MemberIndex) -> Option<PeerId> {
        self.last_process(index).filter(|_| self.is_correct(index))
    }

    /// The member whose latest process this is, crashed or not.
    pub fn last_index_of(&self, process: PeerId) -> Option<MemberIndex> {
        self.indexes.get(&process).copied()
    }

    /// The member whose process this is, unless it has crashed.
    pub fn index_of(&self, process: PeerId) -> Option<MemberIndex> {
        self.last_index_of(process).filter(|&index| self.is_correct(index))
    }

    pub fn index_named(&self, name: &str) -> Option<MemberIndex> {
        self.names.binary_search_by(|known| known.as_str().cmp(name)).ok()
    }

    /// Sends over a perfect link. What is sent to a crashed member waits until the member is back.
    pub fn send(&mut self, to: MemberIndex, item: Item, cx: &mut Context) {
        self.link(to).push(item, cx);
        if let Some(process) = self.process(to) {
            self.link(to).flush(process, cx);
        }
    }

    /// Best-effort broadcast, to all but this node.
    pub fn send_to_all(&mut self, held: &Held, holdings: &[Holding], cx: &mut Context) {
        for index in self.others() {
            self.send(index, Item::Batch(held.clone(), holdings.to_vec()), cx);
        }
    }

    /// This node's acknowledgement of an origin's messages.
    pub fn holding(&self, origin: PeerId, cx: &Context) -> Holding {
        Holding { holder: cx.me, origin, end: self.seen.frontier(origin) }
    }

    /// Sends acknowledgements. They may be lost: whoever still waits for one asks for a `reply`.
    pub fn tell(&self, to: MemberIndex, rows: Vec<Holding>, reply: bool, cx: &mut Context) {
        if let Some(process) = self.process(to) {
            cx.send(process, Message::Holdings(Box::new(Holdings { rows, reply })));
        }
    }

    pub fn on_publish(&mut self, held: &Held, cx: &mut Context) {
        self.published_bytes = held.batch.end().offset;
        self.seen.insert(held, cx);
    }

    pub fn has_published(&self) -> bool {
        self.published_bytes > 0
    }

    /// Whether this node has published more than a window, counted from its batch `oldest`.
    pub fn is_window_full(&self, oldest: &Held, cx: &Context) -> bool {
        self.published_bytes.saturating_sub(oldest.batch.offset) > self.window_bytes(cx)
    }

    /// A member that answers, but has more than a window queued for it.
    pub fn slow_member(&self, cx: &Context) -> Option<MemberIndex> {
        let window_bytes = self.window_bytes(cx);
        self.responsive(cx.now).find(|&index| self.queued_bytes(index) > window_bytes)
    }

    pub fn queued_bytes(&self, index: MemberIndex) -> u64 {
        self.members[index].link.bytes()
    }

    /// How many of this node's own messages a member has yet to acknowledge.
    pub fn unacknowledged(&self, index: MemberIndex) -> u64 {
        self.last_process(self.me).map_or(0, |me| self.members[index].link.messages_from(me))
    }

    /// The other members that are running and answer.
    pub fn responsive(&self, now: Time) -> impl Iterator<Item = MemberIndex> {
        let running = self.others().filter(|&index| self.process(index).is_some());
        running.filter(move |&index| !self.members[index].link.is_unresponsive(now))
    }

    /// How far publishers may run ahead of a member. All members' windows together take a quarter
    /// of the retention.
    fn window_bytes(&self, cx: &Context) -> u64 {
        cx.settings.retention_bytes / 4 / self.members.len() as u64
    }

    /// Excludes another member. Returns whether it was correct until now.
    pub fn declare_crashed(&mut self, index: MemberIndex) -> bool {
        let member = &mut self.members[index];
        let is_new = index != self.me && !std::mem::replace(&mut member.is_crashed, true);
        member.verdicts_given = member.verdicts_given.wrapping_add(is_new.into());
        is_new
    }

    /// Tells a member that it is excluded, if it is and the roster lists it as alive.
    pub fn notify_if_excluded(&self, index: MemberIndex, cx: &mut Context) {
        let member = &self.members[index];
        if let Some(process) = member.process.filter(|&it| member.is_crashed && is_alive(it, cx)) {
            cx.send(process, Message::ShutOut(member.verdicts_given));
        }
    }

    /// A member has excluded this node, which warns its subscribers and asks to rejoin.
    pub fn on_excluded(&mut self, by: MemberIndex, from: PeerId, verdict: u32, cx: &mut Context) {
        let taken = std::mem::replace(&mut self.members[by].verdicts_taken, verdict);
        if taken != verdict && cx.now - self.rejoined >= ONE_ABSENCE {
            self.rejoined = cx.now;
            cx.emit(Event::Gap(Gap::UNKNOWN));
            cx.emit(Event::Warning(format!(
                "group member `{}` declared this node crashed and shut it out; it rejoins as a \
                 new incarnation, and may have missed messages",
                self.names[by]
            )));
        }
        cx.send(from, Message::Rejoin(verdict));
    }

    /// A member asks to rejoin. Returns whether that ends its exclusion.
    pub fn on_rejoin(&mut self, index: MemberIndex, verdict: u32, cx: &Context) -> bool {
        let member = &mut self.members[index];
        // While the roster lists a process as failed, it would not report a real crash again.
        if verdict != member.verdicts_given || !member.process.is_some_and(|it| is_alive(it, cx)) {
            return false;
        }
        member.link.probe_soon(cx.now);
        std::mem::take(&mut member.is_crashed)
    }

    /// Gives a member a new process. Returns whether that ends an exclusion.
    pub fn set_process(&mut self, index: MemberIndex, process: PeerId, cx: &mut Context) -> bool {
        let member = &mut self.members[index];
        if let Some(earlier) = member.process.replace(process) {
            self.indexes.remove(&earlier);
        }
        self.indexes.insert(process, index);
        member.verdicts_taken = 0;
        member.link.start_over(cx.now);
        member.link.flush(process, cx);
        std::mem::take(&mut member.is_crashed)
    }
}

fn is_alive(process: PeerId, cx: &Context) -> bool {
    let listed = cx.members.and_then(|members| members.get(process));
    listed.is_some_and(|member| member.status() == Status::Alive)
}
