//! A set of message numbers that stays small as long as they come roughly in order.

use std::ops::Range;

use rangemap::RangeSet;

/// Invariant: every later range starts above the watermark. So a set without holes allocates
/// nothing, which matters in a simulation with millions of them.
#[derive(Clone, Debug, Default)]
pub struct Ranges {
    watermark: u64,
    later: RangeSet<u64>,
}

impl Ranges {
    /// Adds numbers, and returns how many of them were new.
    pub fn insert(&mut self, numbers: Range<u64>) -> u64 {
        let new = numbers.start.max(self.watermark)..numbers.end;
        if new.is_empty() {
            return 0;
        }
        let added = self.later.gaps(&new).map(|gap| gap.end - gap.start).sum();
        if new.start > self.watermark {
            self.later.insert(new);
        } else {
            self.watermark = self.later.get(&new.end).map_or(new.end, |joined| joined.end);
            self.later.remove(0..self.watermark);
        }
        added
    }

    pub fn contains(&self, number: u64) -> bool {
        number < self.watermark || self.later.contains(&number)
    }

    /// The lowest number that it lacks.
    pub fn watermark(&self) -> u64 {
        self.watermark
    }

    /// One more than its highest number.
    pub fn frontier(&self) -> u64 {
        self.later.last().map_or(self.watermark, |range| range.end)
    }

    /// How many runs of absent numbers lie between its ranges.
    pub fn holes(&self) -> usize {
        self.later.len().saturating_sub(usize::from(self.watermark == 0))
    }

    /// Its ranges, in order.
    pub fn iter(&self) -> impl Iterator<Item = Range<u64>> {
        (self.watermark > 0)
            .then_some(0..self.watermark)
            .into_iter()
            .chain(self.later.iter().cloned())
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
