//! A tree of checksums over the keys' hashes, kept up to date on each write.
//!
//! It is a trie on hexadecimal digits, which grows and shrinks with its contents. A checksum is
//! the exclusive or of the entries below, so nodes agree on it whatever shape their trees have.

use std::hint::black_box;
use std::sync::Arc;

use crate::protocol::{Checked, require};
use crate::store::entry::Entry;
use crate::wire::store::Branch;

/// How many children a branch has.
pub const FANOUT: usize = 16;
/// The deepest branch that has children.
pub const MAX_DEPTH: u32 = 15;
pub const ROOT: Branch = Branch { first: 0, depth: 0 };

const SPLIT_ABOVE: usize = 64;
const JOIN_BELOW: usize = 24;
const CACHE_LINE_BYTES: usize = 64;

/// Invariant: the summary of each subtree is that of the entries below it.
#[derive(Default)]
pub struct Tree {
    summary: Summary,
    node: Node,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    pub checksum: u64,
    pub count: usize,
}

/// The hash is repeated beside the entry, so that a search follows no pointers.
type Slot = (u64, Arc<Entry>);

enum Node {
    /// Sorted by hash.
    Leaf(Vec<Slot>),
    Branch(Box<[Tree; FANOUT]>),
}

impl Tree {
    pub fn summary(&self) -> Summary {
        self.summary
    }

    pub fn find(&self, hash: u64, key: &[u8]) -> Option<&Arc<Entry>> {
        let slots = self.leaf_from(hash).0.iter().take_while(|slot| slot.0 == hash);
        slots.map(|(_, entry)| entry).find(|entry| entry.key() == key)
    }

    /// Brings what [`find`](Self::find) needs for these hashes into the processor's cache.
    ///
    /// One search waits for memory three times: for its leaf, its entry and its key. This takes all
    /// searches a step at a time, so that their waits overlap.
    pub fn prefetch(&self, hashes: &[u64]) {
        for &hash in hashes {
            let slots = self.leaf(hash).0.iter().step_by(CACHE_LINE_BYTES / size_of::<Slot>());
            slots.for_each(|slot| _ = black_box(slot.0));
        }
        let found = Vec::from_iter(hashes.iter().filter_map(|&it| self.leaf_from(it).0.first()));
        for (_, entry) in &found {
            black_box((Arc::strong_count(entry), entry.hash(), entry.stamp, entry.life));
        }
        for bytes in found.iter().map(|(_, entry)| entry.content.bytes()) {
            // That is all of a small value. The processor fetches ahead in a large one by itself.
            let second_line = bytes.get(CACHE_LINE_BYTES - 2 * size_of::<usize>());
            black_box((Arc::strong_count(bytes), second_line.copied(), bytes.last().copied()));
        }
    }

    /// The entries with hashes from `first` to `last`, in that order.
    pub fn range(&self, first: u64, last: u64) -> impl Iterator<Item = &Arc<Entry>> {
        let next = move |(_, end): &(_, u64)| (*end < last).then(|| self.leaf_from(end + 1));
        std::iter::successors(Some(self.leaf_from(first)), next)
            .flat_map(|(slots, _)| slots)
            .take_while(move |(hash, _)| *hash <= last)
            .map(|(_, entry)| entry)
    }

    /// The summary of each child of `branch`, which must be no deeper than [`MAX_DEPTH`].
    pub fn children(&self, branch: Branch) -> [Summary; FANOUT] {
        let mut tree = self;
        for depth in 0..=branch.depth {
            let Node::Branch(children) = &tree.node else { break };
            if depth == branch.depth {
                return children.each_ref().map(Tree::summary);
            }
            tree = &children[digit(branch.first, depth)];
        }
        let mut summaries = [Summary::default(); FANOUT];
        for entry in self.range(branch.first, last_hash(branch)) {
            summaries[digit(entry.hash(), branch.depth)].add(entry);
        }
        summaries
    }

    /// Adds an entry whose key is not in the tree.
    pub fn insert(&mut self, entry: Arc<Entry>) {
        self.insert_at(0, entry);
    }

    /// Removes an entry that is in the tree.
    pub fn remove(&mut self, entry: &Arc<Entry>) {
        self.remove_at(0, entry);
    }

    /// Puts an entry in the place of one with the same key, which is in the tree.
    pub fn replace(&mut self, old: &Arc<Entry>, new: Arc<Entry>) {
        let (mut tree, mut depth, change) = (self, 0, old.checksum() ^ new.checksum());
        loop {
            tree.summary.checksum ^= change;
            match &mut tree.node {
                Node::Branch(children) => tree = &mut children[digit(new.hash(), depth)],
                Node::Leaf(slots) => {
                    if let Some((_, held)) = slots.iter_mut().find(|it| Arc::ptr_eq(&it.1, old)) {
                        *held = new;
                    }
                    return;
                }
            }
            depth += 1;
        }
    }

    pub fn check(&self) -> Checked {
        let mut below = Summary::default();
        match &self.node {
            Node::Leaf(slots) => slots.iter().for_each(|(_, entry)| below.add(entry)),
            Node::Branch(children) => {
                for child in children.iter() {
                    child.check()?;
                    below.checksum ^= child.summary.checksum;
                    below.count += child.summary.count;
                }
            }
        }
        require(below == self.summary, "a checksum or count in the store's tree is wrong")
    }

    fn insert_at(&mut self, depth: u32, entry: Arc<Entry>) {
        self.summary.add(&entry);
        let hash = entry.hash();
        match &mut self.node {
            Node::Branch(children) => children[digit(hash, depth)].insert_at(depth + 1, entry),
            Node::Leaf(slots) => {
                slots.insert(slots.partition_point(|slot| slot.0 < hash), (hash, entry));
                if slots.len() > SPLIT_ABOVE && depth <= MAX_DEPTH {
                    let mut children = Box::<[Tree; FANOUT]>::default();
                    for (hash, entry) in slots.drain(..) {
                        children[digit(hash, depth)].insert_at(depth + 1, entry);
                    }
                    self.node = Node::Branch(children);
                }
            }
        }
    }

    fn remove_at(&mut self, depth: u32, entry: &Arc<Entry>) {
        self.summary.checksum ^= entry.checksum();
        self.summary.count -= 1;
        match &mut self.node {
            Node::Leaf(slots) => slots.retain(|(_, held)| !Arc::ptr_eq(held, entry)),
            Node::Branch(children) => {
                children[digit(entry.hash(), depth)].remove_at(depth + 1, entry);
                if self.summary.count < JOIN_BELOW {
                    let leaves = children.iter_mut().map(|child| match &mut child.node {
                        Node::Leaf(slots) => std::mem::take(slots),
                        Node::Branch(_) => unreachable!("a child holds no more than its parent"),
                    });
                    self.node = Node::Leaf(leaves.flatten().collect());
                }
            }
        }
    }

    /// The rest of the leaf that `hash` falls in, and the last hash that the leaf covers.
    fn leaf_from(&self, hash: u64) -> (&[Slot], u64) {
        let (slots, depth) = self.leaf(hash);
        let rest = &slots[slots.partition_point(|slot| slot.0 < hash)..];
        (rest, last_hash(Branch { first: hash, depth }))
    }

    /// The leaf that `hash` falls in, and its depth.
    fn leaf(&self, hash: u64) -> (&[Slot], u32) {
        let (mut tree, mut depth) = (self, 0);
        loop {
            match &tree.node {
                Node::Branch(children) => tree = &children[digit(hash, depth)],
                Node::Leaf(slots) => return (slots, depth),
            }
            depth += 1;
        }
    }
}

impl Default for Node {
    fn default() -> Self {
        Self::Leaf(Vec::new())
    }
}

impl Summary {
    fn add(&mut self, entry: &Entry) {
        self.checksum ^= entry.checksum();
        self.count += 1;
    }
}

pub fn last_hash(branch: Branch) -> u64 {
    branch.first | u64::MAX.checked_shr(4 * branch.depth).unwrap_or(0)
}

pub fn child(Branch { first, depth }: Branch, digit: usize) -> Branch {
    Branch { first: first | (digit as u64) << (60 - 4 * depth), depth: depth + 1 }
}

pub fn digit(hash: u64, depth: u32) -> usize {
    (hash >> (60 - 4 * depth)) as usize % FANOUT
}

#[cfg(test)]
mod tests {
    use proptest::collection::btree_set;
    use proptest::prelude::*;

    use super::*;
    use crate::Time;
    use crate::store::Section;
    use crate::wire::store::Record;

    fn entry(key: u16) -> Arc<Entry> {
        let record = Record { key: key.to_be_bytes().to_vec().into(), ..Record::default() };
        Arc::new(Entry::from_record(&record, Section::Main, Time::ZERO, Time::ZERO).unwrap())
    }

    proptest! {
        #![proptest_config(crate::seeded(32))]

        #[test]
        fn checksums_and_order_do_not_depend_on_the_shape(
            keys in btree_set(any::<u16>(), 0..2500),
            kept in 0..1000usize,
        ) {
            let mut entries: Vec<_> = keys.into_iter().map(entry).collect();
            let (mut shrunk, mut grown) = (Tree::default(), Tree::default());
            entries.iter().for_each(|entry| shrunk.insert(entry.clone()));
            entries.drain(kept.min(entries.len())..).for_each(|entry| shrunk.remove(&entry));
            entries.iter().for_each(|entry| grown.insert(entry.clone()));

            for branch in [ROOT, child(ROOT, 15), child(child(ROOT, 3), 0)] {
                prop_assert_eq!(shrunk.children(branch), grown.children(branch));
            }
            entries.sort_by_key(|entry| entry.hash());
            prop_assert!(shrunk.range(0, u64::MAX).eq(&entries));
            prop_assert!(entries.iter().all(|it| shrunk.find(it.hash(), it.key()) == Some(it)));
        }
    }
}
