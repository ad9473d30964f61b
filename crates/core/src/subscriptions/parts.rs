//! This node's copies of the other nodes' parts: how far each has come, and what each lacks.

use std::collections::BTreeMap;
use std::time::Duration;

use super::key::Key;
use super::loading::Loading;
use super::table::Table;
use crate::protocol::{Checked, Wakeup, require};
use crate::wire::roster::Status;
use crate::wire::subscriptions::{Entry, Page, PageWanted};
use crate::{Context, MAX_MEMBERS, PeerId, Time, Timer};

/// How many pages may be on their way to this node.
const WINDOW: usize = 4;
/// How long a part is remembered although the roster does not list its process.
const STRANGER_TIME: Duration = Duration::from_secs(10);
/// The entries of routes and responders may take this much beyond the limit.
const VITAL_BYTES: u64 = 64 << 20;

/// Invariant: the table has entries only of the parts whose process is live. Unless such a part is
/// short or loading, each of its counts is the true one at the part's version or at a later one.
pub struct Parts {
    parts: BTreeMap<PeerId, Part>,
    loading: BTreeMap<PeerId, Loading>,
    limit_bytes: u64,
    retry: Wakeup,
}

struct Part {
    version: u64,
    /// Whether the roster lists its process as alive or suspect. If not, only the version is kept.
    is_live: bool,
    /// Whether it lacks entries for which this node, or the one that it came from, had no room.
    is_short: bool,
    first_heard: Time,
}

impl Parts {
    pub fn new(limit_bytes: u64) -> Self {
        let (parts, loading, retry) = Default::default();
        Self { parts, loading, limit_bytes, retry }
    }

    pub fn limit_bytes(&self) -> u64 {
        self.limit_bytes
    }

    /// The live processes that have ever subscribed, with their parts' versions.
    pub fn versions(&self) -> impl Iterator<Item = (PeerId, u64)> {
        let listed = self.parts.iter().filter(|(_, part)| part.is_live && part.version > 0);
        listed.map(|(&owner, part)| (owner, part.version))
    }

    pub fn version(&self, owner: PeerId) -> u64 {
        self.parts.get(&owner).map_or(0, |part| part.version)
    }

    /// Whether entries are missing for lack of room.
    pub fn is_any_short(&self) -> bool {
        self.parts.values().any(|it| it.is_short) || self.loading.values().any(Loading::wants_whole)
    }

    /// When each loading began.
    pub fn loading_since(&self) -> impl Iterator<Item = Time> {
        self.loading.values().filter(|it| !it.wants_whole()).map(Loading::began)
    }

    /// Whether the page can be given, and if so whether its part is short.
    pub fn can_give(&self, wanted: &PageWanted) -> Option<bool> {
        let part = self.parts.get(&wanted.owner).filter(|it| it.is_live)?;
        // A short part keeps its entries while it looks for a whole copy, which may never come.
        let loading = self.loading.get(&wanted.owner);
        let is_short = part.is_short || loading.is_some();
        let is_fit = part.version >= wanted.version && !(is_short && wanted.whole);
        (is_fit && loading.is_none_or(Loading::wants_whole)).then_some(is_short)
    }

    /// Applies the changes that take a part from one version to another.
    pub fn apply(
        &mut self,
        owner: PeerId,
        (start, end): (u64, u64),
        changes: impl Iterator<Item = Entry>,
        table: &mut Table,
        cx: &Context,
    ) {
        self.skip_to(owner, start, table, cx);
        let Some(part) = self.parts.get_mut(&owner).filter(|it| it.version < end) else { return };
        let known = (part.version - start) as usize;
        part.version = end;
        if !part.is_live {
            return;
        }
        let mut loading = self.loading.get_mut(&owner);
        for (key, count) in changes.skip(known).filter_map(checked) {
            let id = key.id();
            loading.iter_mut().for_each(|loading| loading.on_change(id));
            if fits(&key, table, self.limit_bytes) || count == 0 || table.count(owner, id) > 0 {
                table.set(owner, id, &key, count);
            } else {
                part.is_short = true;
            }
        }
        loading.into_iter().for_each(|loading| loading.on_version(end));
    }

    /// Notes that no change from before `version` will come. If some are lacking, loads the part.
    pub fn skip_to(&mut self, owner: PeerId, version: u64, table: &mut Table, cx: &Context) {
        if owner == cx.me || (self.parts.len() >= MAX_MEMBERS && !self.parts.contains_key(&owner)) {
            return;
        }
        let is_live = || cx.members.and_then(|it| it.get(owner)).is_some_and(|it| it.is_live());
        let new = || Part { version: 0, is_live: is_live(), is_short: false, first_heard: cx.now };
        let part = self.parts.entry(owner).or_insert_with(new);
        if part.version < version {
            part.version = version;
            let is_live = part.is_live;
            self.start_over(owner, is_live, table, cx.now);
        }
    }

    /// Empties a part, and loads it again if its process is live.
    pub fn start_over(&mut self, owner: PeerId, is_live: bool, table: &mut Table, now: Time) {
        let Some(part) = self.parts.get_mut(&owner) else { return };
        table.clear(owner);
        (part.is_live, part.is_short) = (is_live, false);
        self.loading.remove(&owner);
        if is_live && part.version > 0 {
            self.loading.insert(owner, Loading::new(owner, part.version, now));
        }
    }

    /// A neighbour has listed this part.
    pub fn on_offer(&mut self, owner: PeerId, from: PeerId, now: Time) {
        self.loading.get_mut(&owner).into_iter().for_each(|it| it.on_offer(from, now));
    }

    pub fn on_lost(&mut self, peer: PeerId, cx: &Context) {
        self.loading.values_mut().for_each(|loading| loading.on_lost(peer, cx));
    }

    /// Takes in a page. Returns true if it completes its part.
    pub fn on_page(&mut self, from: PeerId, page: Page, table: &mut Table, cx: &Context) -> bool {
        let owner = page.wanted.owner;
        let both = self.parts.get_mut(&owner).zip(self.loading.get_mut(&owner));
        let Some((part, loading)) = both else { return false };
        if !loading.accepts(from, &page, cx) {
            return false;
        }
        part.is_short |= page.short;
        for (key, count) in page.entries.into_iter().filter_map(checked) {
            let id = key.id();
            if loading.has_changed(id) || table.count(owner, id) > 0 {
                continue;
            } else if fits(&key, table, self.limit_bytes) {
                table.set(owner, id, &key, count);
            } else {
                part.is_short = true;
            }
        }
        page.next.is_none() && self.loading.remove(&owner).is_some()
    }

    /// Asks for the pages that are due, and sets the timer for the rest.
    pub fn ask_for_pages(&mut self, cx: &mut Context) {
        let now = cx.now;
        let asking = self.loading.values().filter(|it| it.is_asking(now)).count();
        let due = self.loading.values_mut().filter(|it| it.due() <= now);
        due.take(WINDOW.saturating_sub(asking)).for_each(|loading| loading.ask(cx));
        // One that is due and has no place in the window goes on when an answer has come.
        if let Some(due) = self.loading.values().map(Loading::due).filter(|it| *it > now).min() {
            self.retry.set(Timer::Retry, due - now, cx);
        }
    }

    pub fn on_retry(&mut self, now: Time) {
        self.retry.fire(now);
    }

    /// Forgets the processes that cannot return, and completes short parts if there is room again.
    pub fn upkeep(&mut self, table: &Table, cx: &Context) {
        let status = |owner| cx.members.and_then(|it| it.get(owner)).map(|it| it.status());
        self.parts.retain(|&owner, part| match status(owner) {
            _ if part.is_live => true,
            None => cx.now - part.first_heard < STRANGER_TIME,
            Some(status) => status != Status::Left,
        });
        if table.bytes() > self.limit_bytes - self.limit_bytes / 16 {
            return;
        }
        for (&owner, part) in self.parts.iter_mut().filter(|(_, part)| part.is_short) {
            self.loading.entry(owner).or_insert_with(|| {
                part.is_short = false;
                Loading::new(owner, part.version, cx.now).only_whole()
            });
        }
    }

    pub fn check(&self, table: &Table) -> Checked {
        for (&owner, _) in self.parts.iter().filter(|(_, part)| !part.is_live) {
            let is_gone = table.part(owner, 0).next().is_none();
            require(is_gone && !self.loading.contains_key(&owner), "a dead node's part is kept")?;
        }
        Ok(())
    }
}

fn fits(key: &Key, table: &Table, limit_bytes: u64) -> bool {
    let reserve = if key.is_vital() { VITAL_BYTES } else { 0 };
    table.bytes() + key.cost() <= limit_bytes.saturating_add(reserve)
}

fn checked(entry: Entry) -> Option<(Key, u32)> {
    Some((Key::from_wire(&entry.key)?, entry.count))
}
