//! Who is in the cluster, and this node's tags.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use futures_core::Stream;
use rumorwire_core::PeerId;
use rumorwire_core::wire::roster::{MAX_TAG_BYTES, Profile, Status};

use crate::driver::State;
use crate::{Error, Node, Result};

/// A watcher that is this far behind keeps only each member's latest state.
const MAX_QUEUED_CHANGES: usize = 1024;

/// A node of the cluster.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Member {
    /// Its name.
    pub name: String,
    /// The address that peers dial.
    pub addr: String,
    /// Whether it is alive.
    pub status: MemberStatus,
    /// Its tags.
    pub tags: BTreeMap<String, String>,
    /// Its zone, if it has one.
    pub zone: Option<String>,
}

/// A member's standing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum MemberStatus {
    /// No one has reason to doubt it.
    Alive,
    /// It is being checked, and may yet answer.
    Suspect,
    /// It did not answer. If it was only cut off, it comes back by itself.
    Failed,
    /// It left on purpose.
    Left,
}

/// Every member, and then each one again whenever it changes. See [`Node::watch_members`].
#[derive(Debug)]
pub struct MemberChanges {
    node: Node,
    id: u64,
    snapshot: std::vec::IntoIter<Member>,
}

/// The driver's side of all [`MemberChanges`].
#[derive(Default)]
pub(crate) struct Watchers {
    watchers: HashMap<u64, Watcher>,
    next_id: u64,
    /// What was last said of each name, so that nothing is said twice.
    listed: HashMap<String, Member>,
}

#[derive(Default)]
struct Watcher {
    queue: VecDeque<Member>,
    /// What came while the queue was full.
    overflow: BTreeMap<String, Member>,
    waker: Option<Waker>,
}

impl Node {
    /// Every member by name, this node included. A failed or departed one stays for an hour.
    ///
    /// With the roster off, these are only this node and its neighbours.
    pub fn members(&self) -> Vec<Member> {
        self.shared.with(|state| state.members())
    }

    /// The members as they are, and then each change. A reader that falls far behind gets only
    /// each member's latest state.
    ///
    /// With the roster off, a neighbour that leaves this node's view shows as left.
    pub fn watch_members(&self) -> MemberChanges {
        self.shared.with(|state| {
            let watchers = &mut state.member_watchers;
            let id = watchers.next_id;
            watchers.next_id += 1;
            watchers.watchers.insert(id, Watcher::default());
            MemberChanges { node: self.clone(), id, snapshot: state.members().into_iter() }
        })
    }

    /// Sets one of this node's tags, and tells the cluster. Keys and values together may take
    /// 4 KiB.
    pub fn set_tag(&self, key: impl Into<String>, value: impl Into<String>) -> Result<()> {
        self.change_tags(|tags| _ = tags.insert(key.into(), value.into()))
    }

    /// Removes one of this node's tags, and tells the cluster.
    pub fn remove_tag(&self, key: &str) -> Result<()> {
        self.change_tags(|tags| _ = tags.remove(key))
    }

    fn change_tags(&self, change: impl FnOnce(&mut BTreeMap<String, String>)) -> Result<()> {
        self.shared.while_running(|state| {
            let mut profile = Profile::clone(state.engine.profile());
            change(&mut profile.tags);
            check_tags(&profile)?;
            state.engine.set_profile(profile, &mut state.io);
            Ok(())
        })?
    }
}

pub(crate) fn check_tags(profile: &Profile) -> Result<()> {
    if profile.tags.contains_key("") {
        return Err(Error::Refused("a tag needs a key".into()));
    }
    Error::check_size("set of tags", profile.tag_bytes(), MAX_TAG_BYTES)
}

impl Member {
    pub(crate) fn new(profile: &Profile, status: Status) -> Self {
        Self {
            name: profile.name.clone(),
            addr: profile.addr.clone(),
            status: match status {
                Status::Alive => MemberStatus::Alive,
                Status::Suspect => MemberStatus::Suspect,
                Status::Failed => MemberStatus::Failed,
                Status::Left => MemberStatus::Left,
            },
            tags: profile.tags.clone(),
            zone: Some(profile.zone.clone()).filter(|zone| !zone.is_empty()),
        }
    }
}

impl fmt::Display for MemberStatus {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            Self::Alive => "alive",
            Self::Suspect => "suspect",
            Self::Failed => "failed",
            Self::Left => "left",
        })
    }
}

impl MemberChanges {
    /// Leaves out the members as they were at the start.
    #[must_use]
    pub fn skip_snapshot(mut self) -> Self {
        self.snapshot = Default::default();
        self
    }

    /// Waits for the next member or change. It ends when the node stops. Nothing is lost if the
    /// future is dropped.
    pub async fn next(&mut self) -> Option<Member> {
        poll_fn(|cx| Pin::new(&mut *self).poll_next(cx)).await
    }
}

impl Stream for MemberChanges {
    type Item = Member;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<Option<Member>> {
        if let Some(member) = self.snapshot.next() {
            return Poll::Ready(Some(member));
        }
        self.node.shared.with(|state| {
            let has_ended = state.has_ended();
            let watcher = state.member_watchers.watchers.entry(self.id).or_default();
            let next = watcher.queue.pop_front();
            let next = next.or_else(|| watcher.overflow.pop_first().map(|(_, member)| member));
            if next.is_some() || has_ended {
                return Poll::Ready(next);
            }
            watcher.waker = Some(cx.waker().clone());
            Poll::Pending
        })
    }
}

impl Drop for MemberChanges {
    fn drop(&mut self) {
        self.node.shared.with(|state| state.member_watchers.watchers.remove(&self.id));
    }
}

impl Watchers {
    pub fn wakers(&mut self) -> impl Iterator<Item = Waker> {
        self.watchers.values_mut().filter_map(|watcher| watcher.waker.take())
    }
}

impl State {
    fn members(&self) -> Vec<Member> {
        let mut members: Vec<Member> = match self.engine.members() {
            Some(members) => {
                members.listing().map(|it| Member::new(&it.profile, it.status())).collect()
            }
            None => {
                let own = Member::new(self.engine.profile(), Status::Alive);
                let neighbors = self.engine.neighbors().iter();
                neighbors.filter_map(|&it| self.neighbor(it, Status::Alive)).chain([own]).collect()
            }
        };
        members.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        members
    }

    /// A neighbour as a member, for want of a roster.
    pub(crate) fn neighbor(&self, peer: PeerId, status: Status) -> Option<Member> {
        self.io.directory.profile(peer).map(|profile| Member::new(profile, status))
    }

    /// Tells the log and the watchers of a member's state, unless they know it.
    pub(crate) fn on_member(&mut self, member: Member) {
        let watchers = &mut self.member_watchers;
        let before = watchers.listed.insert(member.name.clone(), member.clone());
        if before.as_ref() == Some(&member) {
            return;
        }
        if before.is_none_or(|before| before.status != member.status) {
            tracing::info!(name = member.name, addr = member.addr, "member {}", member.status);
        }
        for watcher in watchers.watchers.values_mut() {
            if watcher.queue.len() < MAX_QUEUED_CHANGES && watcher.overflow.is_empty() {
                watcher.queue.push_back(member.clone());
            } else {
                watcher.overflow.insert(member.name.clone(), member.clone());
            }
        }
        self.io.wakers.extend(watchers.wakers());
    }

    /// Forgets the names that the roster has forgotten.
    pub(crate) fn prune_members(&mut self) {
        let Watchers { listed, watchers, .. } = &mut self.member_watchers;
        match self.engine.members() {
            Some(members) if listed.len() <= members.len() => return,
            Some(members) => listed.retain(|name, _| members.named(name).is_some()),
            None => listed.retain(|_, member| member.status == MemberStatus::Alive),
        }
        for watcher in watchers.values_mut().filter(|it| it.overflow.len() > MAX_QUEUED_CHANGES) {
            watcher.overflow.retain(|name, _| listed.contains_key(name));
        }
    }
}
