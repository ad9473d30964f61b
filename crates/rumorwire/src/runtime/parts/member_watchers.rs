//! The changes of members that each watcher has yet to read.

use std::collections::{BTreeMap, HashMap, VecDeque};

use rumorwire_core::Members;

use crate::{Member, MemberStatus};

/// A watcher that is this far behind keeps only each member's latest state.
const MAX_QUEUED_CHANGES: usize = 1024;

/// Invariant: the last thing that a watcher reads about a member is that member's present state.
#[derive(Default)]
pub(crate) struct MemberWatchers {
    watchers: HashMap<u64, Watcher>,
    next_id: u64,
    /// The last state reported for each name, so that no state is reported twice.
    listed: HashMap<String, Member>,
}

#[derive(Default)]
struct Watcher {
    queue: VecDeque<Member>,
    /// What came while the queue was full.
    overflow: BTreeMap<String, Member>,
}

impl MemberWatchers {
    pub fn open(&mut self) -> u64 {
        let id = self.next_id;
        self.next_id += 1;
        self.watchers.insert(id, Watcher::default());
        id
    }

    pub fn close(&mut self, id: u64) {
        self.watchers.remove(&id);
    }

    pub fn next(&mut self, id: u64) -> Option<Member> {
        let Watcher { queue, overflow } = self.watchers.get_mut(&id)?;
        queue.pop_front().or_else(|| overflow.pop_first().map(|(_, member)| member))
    }

    /// The status that was last reported for a name.
    pub fn status_of(&self, name: &str) -> Option<MemberStatus> {
        self.listed.get(name).map(|member| member.status)
    }

    /// Reports a member's state to the watchers. Returns false if it has not changed.
    pub fn tell(&mut self, member: Member) -> bool {
        let before = self.listed.insert(member.name.clone(), member.clone());
        if before.as_ref() == Some(&member) {
            return false;
        }
        for watcher in self.watchers.values_mut() {
            if watcher.queue.len() < MAX_QUEUED_CHANGES && watcher.overflow.is_empty() {
                watcher.queue.push_back(member.clone());
            } else {
                watcher.overflow.insert(member.name.clone(), member.clone());
            }
        }
        true
    }

    /// Forgets members that the roster has dropped, or with no roster, neighbours that have left.
    pub fn prune(&mut self, members: Option<&Members>) {
        let Self { listed, watchers, .. } = self;
        match members {
            Some(members) if listed.len() <= members.len() => return,
            Some(members) => listed.retain(|name, _| members.named(name).is_some()),
            None => listed.retain(|_, member| member.status == MemberStatus::Alive),
        }
        for watcher in watchers.values_mut().filter(|it| it.overflow.len() > MAX_QUEUED_CHANGES) {
            watcher.overflow.retain(|name, _| listed.contains_key(name));
        }
    }
}
