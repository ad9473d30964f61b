//! One subscriber's place in the log.

use std::collections::VecDeque;
use std::ops::Range;

use super::ReaderId;
use super::entries::Entries;
use super::filter::Filter;
use super::item::Item;
use super::picks::Picks;
use crate::Gap;
use crate::delivery::log::shrink;
use crate::delivery::pace::Pace;

/// A reader's losses from more origins than this are reported together.
const MAX_GAPS: usize = 64;
/// A reader's lag is estimated from at most this many of its unread items.
const LAG_SAMPLES: usize = 64;

pub(super) struct Reader {
    pub id: ReaderId,
    pub filter: Filter,
    pub cursor: Option<Cursor>,
    /// The ranges of positions after the cursor that may hold something for this reader. They spare
    /// the reader of a quiet topic from searching the messages of all other topics.
    pub ahead: VecDeque<Range<u64>>,
    pub picks: Picks,
    /// What was evicted before it was read.
    pub lost: VecDeque<Gap>,
    pub pace: Pace,
    pub is_lossy: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Cursor {
    /// The position of the entry to read next.
    pub position: u64,
    /// Whether publishers do not wait for the reader, because it is lossy or was found stuck.
    pub is_excused: bool,
}

impl Reader {
    /// A reader with nothing to read, except for a gap if it has `lost` something.
    pub fn new(filter: Filter, is_lossy: bool, lost: Option<Gap>) -> Self {
        let (ahead, lost) = (VecDeque::new(), VecDeque::from_iter(lost));
        let (picks, pace) = (Picks::default(), Pace::IDLE);
        Self { id: 0, filter, cursor: None, ahead, picks, lost, pace, is_lossy }
    }

    /// Searches the stretches ahead, and returns the position of the first item that it wants.
    pub fn find_next(&mut self, entries: &Entries) -> Option<u64> {
        let mut next = None;
        while next.is_none()
            && let Some(stretch) = self.ahead.pop_front()
        {
            next = entries.within(stretch.clone()).find(|(at, item)| self.wants(*at, item));
            if let Some(rest) = next.map(|(position, item)| position + item.positions())
                && rest < stretch.end
            {
                self.ahead.push_front(rest..stretch.end);
            }
        }
        shrink(&mut self.ahead, 4);
        let next = next.map(|(position, _)| position);
        self.picks.drop_before(next.unwrap_or(u64::MAX));
        next
    }

    fn wants(&mut self, position: u64, item: &Item) -> bool {
        let picked = match item {
            Item::Batch(..) => self.picks.wants(position..position + item.positions()),
            Item::Gap(_) => None,
        };
        picked.unwrap_or_else(|| self.filter.wants(item))
    }

    /// Notes a new entry that the reader wants, and returns whether that added a stretch. Without
    /// room for another stretch, the last one is extended over the entries in between.
    pub fn note_ahead(&mut self, entry: Range<u64>, has_room: bool) -> bool {
        match self.ahead.back_mut() {
            Some(last) if last.end >= entry.start || !has_room => {
                last.end = entry.end;
                false
            }
            _ => {
                self.ahead.push_back(entry);
                true
            }
        }
    }

    /// About how much memory the messages take that it has yet to read.
    pub fn lag_bytes(&self, entries: &Entries) -> u64 {
        let Some(Cursor { position, .. }) = self.cursor else { return 0 };
        let wanted_bytes = |item: &Item| {
            let Item::Batch(batch, _) = item else { return 0 };
            let wanted = self.filter.sift(batch).filter(|&matches| matches).count() as u64;
            item.cost() * wanted / u64::from(batch.count.max(1))
        };
        let later = || self.ahead.iter().flat_map(|stretch| entries.within(stretch.clone()));
        let count = later().count();
        let step = count.div_ceil(LAG_SAMPLES).max(1);
        let sampled: u64 = later().step_by(step).map(|(_, item)| wanted_bytes(item)).sum();
        let estimate = sampled * count as u64 / count.div_ceil(step).max(1) as u64;
        entries.get(position).map_or(0, wanted_bytes) + estimate
    }

    pub fn lose(&mut self, item: &Item) {
        let mut gap = match item {
            Item::Gap(gap) => Gap { span: None, is_history: false, ..gap.clone() },
            Item::Batch(batch, _) => {
                let missed = self.filter.sift(batch).filter(|&matches| matches).count();
                Gap::of(batch.origin, batch.name.clone(), Some(missed as u64))
            }
        };
        if self.lost.len() >= MAX_GAPS && self.lost.iter().all(|it| it.origin != gap.origin) {
            gap.origin = None;
        }
        match self.lost.iter_mut().find(|earlier| earlier.origin == gap.origin) {
            Some(earlier) => {
                earlier.missed = earlier.missed.zip(gap.missed).map(|(a, b)| a.saturating_add(b));
            }
            None if gap.missed == Some(0) => {}
            None => self.lost.push_back(gap),
        }
    }
}
