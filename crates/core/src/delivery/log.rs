//! What the inbox and Plumtree's logs have in common: both are queues that cursors read.

use std::collections::VecDeque;

/// How many entries at the end are tried one by one, before a binary search.
const NEAR: usize = 16;

/// The index of the first entry that is not `before`, as [`VecDeque::partition_point`] gives it. It
/// looks at the end first: nearly every cursor is there, and the rest is not in the CPU's cache.
pub(crate) fn split_near_end<T>(log: &VecDeque<T>, before: impl Fn(&T) -> bool) -> usize {
    let near = log.iter().rev().take(NEAR).position(&before);
    near.map_or_else(|| log.partition_point(before), |back| log.len() - back)
}

/// Gives back the memory of a queue that has become much shorter, beyond some `spare` entries.
pub(crate) fn shrink<T>(queue: &mut VecDeque<T>, spare: usize) {
    if queue.capacity() > 4 * queue.len() + spare {
        queue.shrink_to(2 * queue.len());
    }
}
