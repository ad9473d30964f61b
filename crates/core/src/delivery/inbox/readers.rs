//! All readers: where each stands, and which of them want an item.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::vec::Drain;

use super::ReaderId;
use super::claims::Claim;
use super::entries::Entries;
use super::filter::{Filter, Index, Rank};
use super::item::{Item, PLACE_BYTES};
use super::picks::Pick;
use super::reader::{Cursor, Reader};
use crate::delivery::Pattern;
use crate::delivery::pace::Pace;
use crate::wire::batch::OVERHEAD_BYTES;
use crate::{Gap, Time};

/// Publishers wait for an *awaited* reader. One that is lossy or was found stuck is *excused*.
///
/// Invariant: a reader is in `awaited` or `excused` exactly while it has a cursor.
#[derive(Default)]
pub(super) struct Readers {
    readers: BTreeMap<ReaderId, Reader>,
    next_id: ReaderId,
    index: Index,
    /// The readers that want history.
    resumed: BTreeSet<ReaderId>,
    behind: Behind,
    /// How many more stretches the readers may note ahead of their cursors. It may be overdrawn.
    spare_stretches: i64,
    /// How many more picks they may hold.
    spare_picks: usize,
    woken: Vec<ReaderId>,
}

/// The readers that have something to read, oldest cursor first.
#[derive(Default)]
struct Behind {
    awaited: BTreeSet<(u64, ReaderId)>,
    excused: BTreeSet<(u64, ReaderId)>,
    /// The oldest cursor of the readers that have lately been excused, or ceased to be.
    changed_from: Option<u64>,
    /// Rises whenever a cursor changes.
    version: u64,
}

impl Readers {
    pub fn new(most_stretches: u64, most_picks: u64) -> Self {
        let (spare_stretches, spare_picks) = (most_stretches as i64, most_picks as usize);
        Self { spare_stretches, spare_picks, ..Self::default() }
    }

    /// Adds a reader that has yet to look at the positions `ahead`.
    pub fn open(&mut self, mut reader: Reader, ahead: Range<u64>, entries: &Entries) -> ReaderId {
        let id = self.next_id;
        self.next_id += 1;
        reader.id = id;
        reader.picks.give_up(ahead.end);
        self.resumed.extend(reader.filter.wants_history().then_some(id));
        reader.filter.patterns().for_each(|pattern| self.index.insert(id, pattern));
        self.spare_stretches -= i64::from(!ahead.is_empty() && reader.note_ahead(ahead, true));
        self.readers.insert(id, reader);
        self.advance(id, entries);
        id
    }

    pub fn close(&mut self, id: ReaderId) {
        let Some(mut reader) = self.readers.remove(&id) else { return };
        reader.filter.patterns().for_each(|pattern| self.index.remove(id, pattern));
        self.resumed.remove(&id);
        self.behind.place(&mut reader, None);
        self.spare_stretches += reader.ahead.len() as i64;
        self.spare_picks += reader.picks.len();
    }

    pub fn add_pattern(&mut self, id: ReaderId, pattern: Pattern) {
        if let Some(reader) = self.readers.get_mut(&id) {
            self.index.insert(id, &pattern);
            reader.filter.insert(pattern);
        }
    }

    /// The log ends at `next_position`.
    pub fn remove_pattern(&mut self, id: ReaderId, pattern: &Pattern, next_position: u64) {
        if let Some(reader) = self.readers.get_mut(&id) {
            self.index.remove(id, pattern);
            reader.filter.remove(pattern);
            self.spare_picks += reader.picks.len();
            reader.picks.give_up(next_position);
        }
    }

    pub fn len(&self) -> usize {
        self.readers.len()
    }

    pub fn any_wants_history(&self) -> bool {
        !self.resumed.is_empty()
    }

    pub fn any_wants(&self, gap: &Gap) -> bool {
        self.readers.values().any(|reader| reader.filter.wants_gap(gap))
    }

    /// Whether a reader has yet to be told of items that were dropped unread.
    pub fn has_lost(&self, id: ReaderId) -> bool {
        self.readers.get(&id).is_some_and(|reader| !reader.lost.is_empty())
    }

    pub fn filter(&self, id: ReaderId) -> Option<&Filter> {
        self.readers.get(&id).map(|reader| &reader.filter)
    }

    pub fn cursor(&self, id: ReaderId) -> Option<Cursor> {
        self.readers.get(&id)?.cursor
    }

    pub fn lag_bytes(&self, id: ReaderId, entries: &Entries) -> u64 {
        self.readers.get(&id).map_or(0, |reader| reader.lag_bytes(entries))
    }

    pub fn is_losing(&self, id: ReaderId) -> bool {
        self.readers.get(&id).is_some_and(|reader| !reader.lost.is_empty())
    }

    /// The oldest cursor of all, and whose it is.
    pub fn oldest(&self) -> Option<(u64, ReaderId)> {
        self.behind.awaited.first().into_iter().chain(self.behind.excused.first()).min().copied()
    }

    pub fn oldest_excused(&self) -> Option<u64> {
        self.behind.excused.first().map(|&(cursor, _)| cursor)
    }

    /// The oldest cursor among the awaited readers that are not stuck by now.
    pub fn oldest_awaited(&self, now: Time) -> Option<u64> {
        let is_moving = |id| self.readers.get(id).is_some_and(|it| !it.pace.is_stuck(now));
        self.behind.awaited.iter().find(|(_, id)| is_moving(id)).map(|&(cursor, _)| cursor)
    }

    /// The oldest cursor of the readers that were excused, or ceased to be, since the last call.
    pub fn take_changed(&mut self) -> Option<u64> {
        self.behind.changed_from.take()
    }

    /// The readers that had nothing to read, and have been offered something since the last call.
    pub fn take_woken(&mut self) -> Drain<'_, ReaderId> {
        self.woken.drain(..)
    }

    /// Tells the readers that want a new item where it is.
    pub fn offer(&mut self, item: &Item, position: u64, now: Time) {
        let mut tell = |reader: &mut Reader| match reader.cursor {
            None => {
                self.behind.place(reader, Some(Cursor { position, is_excused: reader.is_lossy }));
                reader.pace.start(now);
                self.woken.push(reader.id);
            }
            Some(cursor) if cursor.position == position => {}
            Some(_) => {
                let positions = position..position + item.positions();
                let is_new = reader.note_ahead(positions, self.spare_stretches > 0);
                self.spare_stretches -= i64::from(is_new);
            }
        };
        match item {
            Item::Gap(gap) if gap.is_history => {
                self.resumed
                    .iter()
                    .for_each(|id| self.readers.get_mut(id).into_iter().for_each(&mut tell));
            }
            Item::Gap(gap) => {
                self.readers.values_mut().filter(|it| it.filter.wants_gap(gap)).for_each(tell);
            }
            Item::Batch(batch, _) => self.index.visit_readers((batch, position), |id, pick| {
                let Some(reader) = self.readers.get_mut(&id) else { return };
                tell(reader);
                let held = reader.picks.len();
                match pick.filter(|_| self.spare_picks > 0) {
                    Some(pick) => reader.picks.push(pick),
                    None => reader.picks.give_up(position + item.positions()),
                }
                self.spare_picks = self.spare_picks + held - reader.picks.len();
            }),
        }
    }

    /// Takes a reader's picks in the item at these positions, unless it must search that item.
    pub fn take_picks(&mut self, id: ReaderId, item: Range<u64>) -> Option<Vec<Pick>> {
        let picks = self.readers.get_mut(&id)?.picks.take(item)?;
        self.spare_picks += picks.len();
        Some(picks)
    }

    /// Takes a reader's next gap, and says whether it is the last.
    pub fn take_lost(&mut self, id: ReaderId) -> Option<(Gap, bool)> {
        let lost = &mut self.readers.get_mut(&id)?.lost;
        lost.pop_front().map(|gap| (gap, lost.is_empty()))
    }

    /// Moves a reader's cursor to the next item that it wants.
    pub fn advance(&mut self, id: ReaderId, entries: &Entries) {
        let Some(reader) = self.readers.get_mut(&id) else { return };
        let (stretches, picks) = (reader.ahead.len(), reader.picks.len());
        let next = reader.find_next(entries);
        self.spare_stretches += (stretches - reader.ahead.len()) as i64;
        self.spare_picks += picks - reader.picks.len();
        if next.is_none() {
            reader.pace = Pace::IDLE;
        }
        let is_excused = reader.cursor.map_or(reader.is_lossy, |cursor| cursor.is_excused);
        self.behind.place(reader, next.map(|position| Cursor { position, is_excused }));
    }

    /// Makes the readers whose cursor is at `position` lose that item: all, or only the excused.
    pub fn lose(&mut self, position: u64, awaited_too: bool, entries: &Entries) {
        let here = (position, ReaderId::MIN)..=(position, ReaderId::MAX);
        let awaited = self.behind.awaited.range(here.clone()).filter(|_| awaited_too);
        for (_, id) in Vec::from_iter(self.behind.excused.range(here).chain(awaited).copied()) {
            if let Some((reader, item)) = self.readers.get_mut(&id).zip(entries.get(position)) {
                reader.lose(item);
            }
            self.advance(id, entries);
        }
    }

    /// Notes that a reader has consumed this many more bytes, and excuses it if it is stuck.
    pub fn note_progress(&mut self, id: ReaderId, bytes: u64, now: Time) {
        if let Some(reader) = self.readers.get_mut(&id).filter(|it| it.cursor.is_some()) {
            reader.pace.start(now);
            reader.pace.took(bytes, now);
            self.behind.set_excused(reader, reader.is_lossy || reader.pace.is_stuck(now));
        }
    }

    /// Excuses the slowest awaited readers, for as long as they are stuck.
    pub fn excuse_slowest(&mut self, now: Time) {
        while let Some((_, id)) = self.behind.awaited.first()
            && let Some(reader) = self.readers.get_mut(id).filter(|it| it.pace.is_stuck(now))
        {
            self.behind.set_excused(reader, true);
        }
    }

    /// Excuses every stuck reader whose cursor is before `position`.
    pub fn excuse_before(&mut self, position: u64, now: Time) {
        for (_, id) in Vec::from_iter(self.behind.awaited.range(..(position, 0)).copied()) {
            if let Some(reader) = self.readers.get_mut(&id).filter(|it| it.pace.is_stuck(now)) {
                self.behind.set_excused(reader, true);
            }
        }
    }

    /// Finds out who has yet to read the item at `position`. Returns, for each of its messages,
    /// whether anyone has, and what each reader is charged. Awaited readers are charged first.
    pub fn claim(&self, position: u64, item: &Item) -> (Vec<bool>, Vec<Claim>) {
        let rank = |reader: ReaderId| {
            let Cursor { position: cursor, is_excused } = self.cursor(reader)?;
            Some(Rank { is_excused, cursor, reader })
        };
        let (mut wanted, mut charges) = (Vec::new(), BTreeMap::<_, u64>::new());
        match item {
            _ if self.oldest().is_none_or(|(oldest, _)| oldest > position) => {}
            Item::Gap(_) => {
                let oldest = [self.behind.awaited.first(), self.behind.excused.first()];
                let mut ranks = oldest.into_iter().flatten().filter_map(|&(_, id)| rank(id));
                charges.extend(ranks.find(|it| it.cursor <= position).map(|it| (it, 0)));
                wanted.push(!charges.is_empty());
            }
            Item::Batch(batch, _) => self.index.visit_runs(
                (batch, position),
                (self.behind.version, rank),
                |slowest, count, bytes| {
                    wanted.resize(wanted.len() + count, slowest.is_some());
                    if let Some(slowest) = slowest {
                        *charges.entry(slowest).or_default() += bytes + count as u64 * PLACE_BYTES;
                    }
                },
            ),
        }
        charges.values_mut().take(1).for_each(|bytes| *bytes += OVERHEAD_BYTES);
        let claim = |(Rank { is_excused, reader, .. }, bytes)| Claim {
            reader,
            bytes,
            is_awaited: !is_excused,
        };
        (wanted, charges.into_iter().map(claim).collect())
    }

    #[cfg(test)]
    pub fn spare(&self) -> (i64, usize) {
        (self.spare_stretches, self.spare_picks)
    }
}

impl Behind {
    /// Moves a reader's cursor, or takes it away.
    fn place(&mut self, reader: &mut Reader, cursor: Option<Cursor>) {
        self.version += 1;
        if let Some(old) = std::mem::replace(&mut reader.cursor, cursor) {
            self.set_of(old).remove(&(old.position, reader.id));
        }
        if let Some(new) = cursor {
            self.set_of(new).insert((new.position, reader.id));
        }
    }

    fn set_excused(&mut self, reader: &mut Reader, is_excused: bool) {
        if let Some(cursor) = reader.cursor.filter(|cursor| cursor.is_excused != is_excused) {
            self.place(reader, Some(Cursor { is_excused, ..cursor }));
            self.changed_from = Some(cursor.position.min(self.changed_from.unwrap_or(u64::MAX)));
        }
    }

    fn set_of(&mut self, cursor: Cursor) -> &mut BTreeSet<(u64, ReaderId)> {
        if cursor.is_excused { &mut self.excused } else { &mut self.awaited }
    }
}
