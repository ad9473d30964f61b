//! The counts of all nodes' subscriptions, this node's included.

use std::collections::{BTreeMap, BTreeSet};

use smallvec::SmallVec;

use super::key::{Holdup, Id, Key, id_of};
use crate::delivery::PatternMap;
use crate::delivery::id_map::IdMap;
use crate::protocol::{Checked, Pattern, require};
use crate::{Namespace, PeerId};

/// Whose subscriptions are counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// This node's.
    Local,
    /// All nodes'.
    Cluster,
}

/// A row of the table, copied out.
pub struct Listed {
    /// The topic or glob.
    pub pattern: Pattern,
    /// Each node that subscribes to it, with its number of subscriptions.
    pub nodes: Vec<(PeerId, u32)>,
}

/// One row for each topic or glob that has a subscriber. A row has an *entry* for each node.
///
/// Invariant: no count is zero, no row or part is empty, and the indexes agree with the rows.
pub struct Table {
    me: PeerId,
    rows: IdMap<Row>,
    /// The rows in which each node has an entry.
    parts: BTreeMap<PeerId, BTreeSet<Id>>,
    /// One for each [`Scope`] and [`Namespace`].
    indexes: [[Index; 2]; 2],
    /// The rows of the routes. Their counts say what each node is to the route.
    routes: BTreeSet<Id>,
    /// The routes whose entries have changed, and whose lanes have yet to hear of that.
    changed_routes: BTreeSet<Pattern>,
    /// The rows of the holdups.
    holdups: BTreeSet<Id>,
    bytes: u64,
}

struct Row {
    key: Key,
    /// Sorted by node.
    entries: SmallVec<[(PeerId, u32); 1]>,
    total: u64,
}

#[derive(Default)]
struct Index {
    /// How many exact topics have a subscriber.
    topics: usize,
    globs: PatternMap<Id>,
}

impl Table {
    pub(super) fn new(me: PeerId) -> Self {
        let (rows, parts, indexes, routes, changed_routes, holdups) = Default::default();
        Self { me, rows, parts, indexes, routes, changed_routes, holdups, bytes: 0 }
    }

    /// How many subscriptions a message on this topic goes to.
    #[inline]
    pub fn receivers(&self, scope: Scope, namespace: Namespace, topic: &[u8]) -> u64 {
        let Index { topics, globs } = self.index(scope, namespace);
        let exact = if *topics > 0 { self.total(scope, id_of(namespace, false, topic)) } else { 0 };
        exact + globs.matching(topic).map(|&id| self.total(scope, id)).sum::<u64>()
    }

    /// How many subscriptions there are to this very topic or glob.
    pub fn subscribers(&self, scope: Scope, namespace: Namespace, pattern: &Pattern) -> u64 {
        self.total(scope, id_of(namespace, pattern.is_glob(), pattern.text()))
    }

    /// How many different topics have a subscriber, and how many different globs.
    pub fn distinct(&self, scope: Scope, namespace: Namespace) -> (usize, usize) {
        let Index { topics, globs } = self.index(scope, namespace);
        (*topics, globs.len())
    }

    /// Looks at up to `limit` rows from `first` on, in the order of their ids. Returns those of
    /// this namespace, and the id at which to go on if there are more.
    pub fn list(
        &self,
        (scope, namespace): (Scope, Namespace),
        first: u64,
        limit: usize,
    ) -> (Vec<Listed>, Option<u64>) {
        let mut ids: Vec<Id> = match scope {
            Scope::Local => self.part(self.me, first).map(|(id, ..)| id).take(limit + 1).collect(),
            Scope::Cluster => {
                self.rows.range_from(first).map(|row| row.0).take(limit + 1).collect()
            }
        };
        let next = ids.drain(limit.min(ids.len())..).next();
        let rows = ids.iter().filter_map(|&id| self.rows.get(id));
        let listed = rows.filter(|row| row.key.namespace() == Some(namespace)).map(|row| {
            let nodes = row.entries.iter().filter(|it| scope == Scope::Cluster || it.0 == self.me);
            Listed { pattern: row.key.pattern(), nodes: nodes.copied().collect() }
        });
        (listed.collect(), next)
    }

    /// The estimated memory of all entries.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The holdups that nodes report: all of them, or only those that this node does.
    pub fn holdups(&self, scope: Scope) -> impl Iterator<Item = Holdup> {
        let reported = self.holdups.iter().filter(move |&&id| self.total(scope, id) > 0);
        reported.filter_map(|&id| self.rows.get(id)?.key.holdup())
    }

    /// The nodes that answer queries of this name, each with its number of responders.
    pub(crate) fn responders(&self, name: &[u8]) -> &[(PeerId, u32)] {
        self.rows.get(Key::of_responders(name).id()).map_or(&[], |row| &row.entries)
    }

    /// Each route that some node has, with its entries in the order of the nodes' ids.
    pub(crate) fn routes(&self) -> impl Iterator<Item = (Pattern, &[(PeerId, u32)])> {
        let rows = self.routes.iter().filter_map(|&id| self.rows.get(id));
        rows.map(|row| (row.key.pattern(), &row.entries[..]))
    }

    /// A route whose entries have changed since it was last returned, with those entries.
    pub(super) fn take_changed_route(&mut self) -> Option<(Pattern, Vec<(PeerId, u32)>)> {
        let pattern = self.changed_routes.pop_first()?;
        let row = self.rows.get(Key::of_route(&pattern).id());
        Some((pattern, row.map_or_else(Vec::new, |row| row.entries.to_vec())))
    }

    /// One node's entries from `first` on, in the order of their ids.
    pub(super) fn part(&self, node: PeerId, first: Id) -> impl Iterator<Item = (Id, &Key, u32)> {
        let ids = self.parts.get(&node).into_iter().flat_map(move |ids| ids.range(first..));
        ids.filter_map(move |&id| self.rows.get(id).map(|row| (id, &row.key, row.count(node))))
    }

    pub(super) fn count(&self, node: PeerId, id: Id) -> u32 {
        self.rows.get(id).map_or(0, |row| row.count(node))
    }

    /// Gives a node's entry a count, or with 0 removes it. `id` is the key's.
    pub(super) fn set(&mut self, node: PeerId, id: Id, key: &Key, count: u32) {
        if count == 0 {
            return self.remove(node, id);
        }
        if key.is_route() {
            self.routes.insert(id);
            self.changed_routes.insert(key.pattern());
        }
        self.holdups.extend(key.holdup().map(|_| id));
        let new_row = || Row { key: key.clone(), entries: SmallVec::new(), total: 0 };
        let row = self.rows.get_or_insert_with(id, new_row);
        row.total += u64::from(count);
        match row.place_of(node) {
            Ok(at) => row.total -= u64::from(std::mem::replace(&mut row.entries[at].1, count)),
            Err(at) => {
                row.entries.insert(at, (node, count));
                self.parts.entry(node).or_default().insert(id);
                self.bytes += row.key.cost();
                let is_first = [node == self.me, row.entries.len() == 1];
                for index in indexes_of(&mut self.indexes, &row.key, is_first) {
                    index.insert(id, &row.key);
                }
            }
        }
    }

    /// Removes all of a node's entries.
    pub(super) fn clear(&mut self, node: PeerId) {
        self.parts.remove(&node).into_iter().flatten().for_each(|id| self.remove(node, id));
    }

    pub(super) fn check(&self) -> Checked {
        let (mut bytes, mut entries, mut own, mut known) = (0, 0, 0, 0);
        for (id, row) in self.rows.range_from(0) {
            let total: u64 = row.entries.iter().map(|&(_, count)| u64::from(count)).sum();
            require(total == row.total && total > 0, "a row's total of subscriptions is wrong")?;
            let is_listed = |(node, _): &_| self.parts.get(node).is_some_and(|it| it.contains(id));
            require(row.entries.iter().all(is_listed), "a part lacks one of its subscriptions")?;
            bytes += row.key.cost() * row.entries.len() as u64;
            entries += row.entries.len();
            known += usize::from(row.key.namespace().is_some());
            own += usize::from(row.key.namespace().is_some() && row.count(self.me) > 0);
        }
        let listed: usize = self.parts.values().map(BTreeSet::len).sum();
        let indexed = self.indexes.each_ref().map(|both| both.iter().map(Index::len).sum());
        let is_right = (bytes, entries, [own, known]) == (self.bytes, listed, indexed);
        require(is_right, "an index of the subscriptions differs from their rows")
    }

    fn remove(&mut self, node: PeerId, id: Id) {
        let Some(row) = self.rows.get_mut(id) else { return };
        let Ok(at) = row.place_of(node) else { return };
        row.total -= u64::from(row.entries.remove(at).1);
        self.bytes -= row.key.cost();
        let was_last = [node == self.me, row.entries.is_empty()];
        indexes_of(&mut self.indexes, &row.key, was_last).for_each(|it| it.remove(&row.key));
        if row.key.is_route() {
            self.changed_routes.insert(row.key.pattern());
        }
        if row.entries.is_empty() {
            self.routes.remove(&id);
            self.holdups.remove(&id);
            self.rows.remove(id);
        }
        if self.parts.get_mut(&node).is_some_and(|ids| ids.remove(&id) && ids.is_empty()) {
            self.parts.remove(&node);
        }
    }

    #[inline]
    fn total(&self, scope: Scope, id: Id) -> u64 {
        self.rows.get(id).map_or(0, |row| match scope {
            Scope::Local => row.count(self.me).into(),
            Scope::Cluster => row.total,
        })
    }

    fn index(&self, scope: Scope, namespace: Namespace) -> &Index {
        &self.indexes[scope as usize][namespace as usize]
    }
}

impl Row {
    fn place_of(&self, node: PeerId) -> Result<usize, usize> {
        self.entries.binary_search_by_key(&node, |&(node, _)| node)
    }

    fn count(&self, node: PeerId) -> u32 {
        self.place_of(node).map_or(0, |at| self.entries[at].1)
    }
}

impl Index {
    fn insert(&mut self, id: Id, key: &Key) {
        if key.is_glob() { _ = self.globs.insert(key.pattern(), id) } else { self.topics += 1 }
    }

    fn remove(&mut self, key: &Key) {
        if key.is_glob() { _ = self.globs.remove(&key.pattern()) } else { self.topics -= 1 }
    }

    fn len(&self) -> usize {
        self.topics + self.globs.len()
    }
}

/// A key's index in each scope for which `scopes` is true.
fn indexes_of<'a>(
    indexes: &'a mut [[Index; 2]; 2],
    key: &Key,
    scopes: [bool; 2],
) -> impl Iterator<Item = &'a mut Index> + use<'a> {
    let namespace = key.namespace();
    let chosen = indexes.iter_mut().zip(scopes).filter(|(_, is_chosen)| *is_chosen);
    chosen.filter_map(move |(both, _)| Some(&mut both[namespace? as usize]))
}
