//! A sorted map for keys that are hashes.
//!
//! Every `PUBLISH` looks up its topic. In a tree of 100,000 rows that misses the cache a dozen
//! times, and here two or three times.

/// A strong hash. With a weak one, clients could cheaply put all their keys in one bucket.
type Id = u64;

/// The buckets are split or merged to keep their mean size within this range.
const LOAD: (usize, usize) = (1, 6);

/// Invariant: there are `2^bits` buckets, each sorted, and an id's highest bits are its bucket's
/// number. So the buckets' order is that of the ids.
#[derive(Clone, Debug)]
pub struct IdMap<V> {
    buckets: Vec<Vec<(Id, V)>>,
    bits: u32,
    len: usize,
}

impl<V> IdMap<V> {
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn get(&self, id: Id) -> Option<&V> {
        let (bucket, place) = self.find(id);
        Some(&self.buckets[bucket][place.ok()?].1)
    }

    pub fn get_mut(&mut self, id: Id) -> Option<&mut V> {
        let (bucket, place) = self.find(id);
        Some(&mut self.buckets[bucket][place.ok()?].1)
    }

    pub fn get_or_insert_with(&mut self, id: Id, new: impl FnOnce() -> V) -> &mut V {
        if self.len >= LOAD.1 << self.bits {
            self.resize(self.bits + 1);
        }
        let (bucket, place) = self.find(id);
        let bucket = &mut self.buckets[bucket];
        let place = place.unwrap_or_else(|place| {
            bucket.reserve_exact(1);
            bucket.insert(place, (id, new()));
            self.len += 1;
            place
        });
        &mut bucket[place].1
    }

    pub fn remove(&mut self, id: Id) -> Option<V> {
        let (bucket, place) = self.find(id);
        let (_, value) = self.buckets[bucket].remove(place.ok()?);
        self.buckets[bucket].shrink_to_fit();
        self.len -= 1;
        if self.bits > 0 && self.len < LOAD.0 << self.bits {
            self.resize(self.bits - 1);
        }
        Some(value)
    }

    /// The values, in the order of their ids.
    #[inline]
    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.buckets.iter().flatten().map(|(_, value)| value)
    }

    /// The pairs from `first` on, in order.
    pub fn range_from(&self, first: Id) -> impl Iterator<Item = &(Id, V)> {
        let (bucket, Ok(place) | Err(place)) = self.find(first);
        self.buckets[bucket..].iter().flatten().skip(place)
    }

    #[inline]
    fn find(&self, id: Id) -> (usize, Result<usize, usize>) {
        let bucket = self.bucket_of(id);
        (bucket, self.buckets[bucket].binary_search_by_key(&id, |&(id, _)| id))
    }

    #[inline]
    fn bucket_of(&self, id: Id) -> usize {
        id.unbounded_shr(Id::BITS - self.bits) as usize
    }

    fn resize(&mut self, bits: u32) {
        let empty = Vec::from_iter((0..1_usize << bits).map(|_| Vec::new()));
        self.bits = bits;
        for pair in std::mem::replace(&mut self.buckets, empty).into_iter().flatten() {
            let bucket = self.bucket_of(pair.0);
            self.buckets[bucket].reserve_exact(1);
            self.buckets[bucket].push(pair);
        }
    }
}

impl<V> Default for IdMap<V> {
    fn default() -> Self {
        Self { buckets: vec![Vec::new()], bits: 0, len: 0 }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::mix;

    proptest! {
        #[test]
        fn it_acts_as_a_tree_while_it_grows_and_shrinks(
            added in vec(0..200_u64, 0..300),
            removed in vec(0..200_u64, 0..900),
        ) {
            let (mut map, mut tree) = (IdMap::default(), BTreeMap::new());
            for id in added.into_iter().map(mix) {
                *map.get_or_insert_with(id, || 0) += 1;
                *tree.entry(id).or_insert(0) += 1;
            }
            for id in removed.into_iter().map(mix) {
                prop_assert_eq!(map.get(id), tree.get(&id));
                prop_assert!(map.range_from(id).map(|(id, it)| (id, it)).eq(tree.range(id..)));
                map.remove(id);
                tree.remove(&id);
            }
        }
    }
}
