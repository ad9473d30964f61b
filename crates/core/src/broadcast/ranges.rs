//! A set of message numbers that stays small as long as they come roughly in order.

use std::ops::Range;

/// Numbers, as sorted ranges that do not touch.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ranges(Vec<Range<u64>>);

impl Ranges {
    /// Adds numbers, and returns how many of them were new.
    pub fn insert(&mut self, new: Range<u64>) -> u64 {
        if new.is_empty() {
            return 0;
        }
        let first = self.0.partition_point(|range| range.end < new.start);
        let past = self.0.partition_point(|range| range.start <= new.end);
        let touched = &self.0[first..past];
        let start = touched.first().map_or(new.start, |range| range.start.min(new.start));
        let end = touched.last().map_or(new.end, |range| range.end.max(new.end));
        let before: u64 = touched.iter().map(|range| range.end - range.start).sum();
        if self.0.is_empty() {
            // Most sets never get a second range, and a simulation has millions of them.
            self.0.reserve_exact(1);
        }
        self.0.splice(first..past, std::iter::once(start..end));
        end - start - before
    }

    /// Whether it has this number.
    pub fn contains(&self, number: u64) -> bool {
        let index = self.0.partition_point(|range| range.end <= number);
        self.0.get(index).is_some_and(|range| range.start <= number)
    }

    /// The lowest number that it lacks.
    pub fn watermark(&self) -> u64 {
        self.0.first().filter(|range| range.start == 0).map_or(0, |range| range.end)
    }

    /// One more than its highest number.
    pub fn frontier(&self) -> u64 {
        self.0.last().map_or(0, |range| range.end)
    }

    /// How many runs of absent numbers lie between its ranges.
    pub fn holes(&self) -> usize {
        self.0.len().saturating_sub(1)
    }

    /// Its ranges, in order.
    pub fn iter(&self) -> impl Iterator<Item = Range<u64>> {
        self.0.iter().cloned()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn ranges_behave_as_a_plain_set(inserts in vec((0..60u64, 0..6u64), 0..30)) {
            let (mut ranges, mut plain) = (Ranges::default(), BTreeSet::new());
            for (start, length) in inserts {
                let new = (start..start + length).filter(|&number| plain.insert(number)).count();
                prop_assert_eq!(ranges.insert(start..start + length), new as u64);
            }
            prop_assert!((0..70).all(|n| ranges.contains(n) == plain.contains(&n)));
            prop_assert_eq!(Some(ranges.watermark()), (0..).find(|n| !plain.contains(n)));
        }
    }
}
