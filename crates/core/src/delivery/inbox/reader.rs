//! One subscriber's place in the log, and all their places in order.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use super::{Filter, Item, ReaderId};
use crate::Gap;
use crate::delivery::pace::Pace;

/// A reader's losses from more origins than this are reported together.
const MAX_GAPS: usize = 64;

pub(super) struct Reader {
    pub id: ReaderId,
    pub filter: Filter,
    pub cursor: Option<Cursor>,
    /// The ranges of positions after the cursor that may hold something for this reader. They spare
    /// the reader of a quiet topic from searching the messages of all other topics.
    pub ahead: VecDeque<Range<u64>>,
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

/// The readers that have something to read, oldest cursor first.
#[derive(Default)]
pub(super) struct Behind {
    /// The readers that publishers wait for. Kept apart, to find the slowest of them at once.
    pub awaited: BTreeSet<(u64, ReaderId)>,
    excused: BTreeSet<(u64, ReaderId)>,
}

impl Reader {
    pub fn wants(&self, item: &Item) -> bool {
        match item {
            Item::Batch(batch, _) => self.filter.sift(batch).any(|matches| matches),
            Item::Gap(_) => true,
        }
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

    pub fn lose(&mut self, item: &Item) {
        let mut gap = match item {
            Item::Gap(gap) => gap.clone(),
            Item::Batch(batch, _) => Gap {
                origin: Some((batch.origin, batch.name.clone())),
                missed: Some(self.filter.sift(batch).filter(|&matches| matches).count() as u64),
            },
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

impl Behind {
    /// Moves a reader's cursor, or takes it away.
    pub fn place(&mut self, reader: &mut Reader, cursor: Option<Cursor>) {
        if let Some(old) = std::mem::replace(&mut reader.cursor, cursor) {
            self.set_of(old).remove(&(old.position, reader.id));
        }
        if let Some(new) = cursor {
            self.set_of(new).insert((new.position, reader.id));
        }
    }

    pub fn set_excused(&mut self, reader: &mut Reader, is_excused: bool) {
        if let Some(cursor) = reader.cursor.filter(|cursor| cursor.is_excused != is_excused) {
            self.place(reader, Some(Cursor { is_excused, ..cursor }));
        }
    }

    pub fn oldest(&self) -> Option<(u64, ReaderId)> {
        self.awaited.first().into_iter().chain(self.excused.first()).min().copied()
    }

    fn set_of(&mut self, cursor: Cursor) -> &mut BTreeSet<(u64, ReaderId)> {
        if cursor.is_excused { &mut self.excused } else { &mut self.awaited }
    }
}
