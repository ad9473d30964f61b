//! The event queue: a timing wheel, so that an event costs the same in any size of cluster.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

/// The simulator's resolution. Everything happens at a multiple of it.
pub const TICK: Duration = Duration::from_micros(TICK_US);
pub const TICK_US: u64 = 100;

const LAP_TICKS: u64 = 4096;
const PEEK_TICKS: u64 = 4;
/// The largest buffer to reuse. Otherwise every buffer would grow to fit the busiest tick.
const SPARE_ITEMS: usize = 1024;

/// An index into the queue's items.
type Place = u32;

/// Invariant: items come out by their time, and those of one tick in the order that they came.
pub struct Queue<T> {
    tick: u64,
    /// Items never move. A new item takes the place freed last, which is still in the CPU's cache.
    items: Vec<Option<T>>,
    free: Vec<Place>,
    /// One slot for each of the next `LAP_TICKS` ticks (a *lap* of the wheel), wrapping round.
    slots: Box<[VecDeque<Place>; LAP_TICKS as usize]>,
    /// One bit for each slot that holds something.
    filled: [u64; LAP_TICKS as usize / 64],
    /// By lap, the items that were over a lap away when they were pushed, each with its slot.
    laps: BTreeMap<u64, Vec<(u16, Place)>>,
    /// Emptied buffers.
    spare: Vec<VecDeque<Place>>,
}

impl<T> Queue<T> {
    pub fn new() -> Self {
        Self {
            tick: 0,
            items: Vec::new(),
            free: Vec::new(),
            slots: Box::new([const { VecDeque::new() }; _]),
            filled: [0; _],
            laps: BTreeMap::new(),
            spare: Vec::new(),
        }
    }

    pub fn now_us(&self) -> u64 {
        self.tick * TICK_US
    }

    /// Queues `item` for the first tick that is neither before `at_us` nor in the past.
    #[inline(always)]
    pub fn push(&mut self, at_us: u64, item: T) {
        let place = self.free.pop().unwrap_or_else(|| self.add_place());
        self.items[place as usize] = Some(item);
        self.enter(at_us, place);
    }

    fn add_place(&mut self) -> Place {
        self.items.push(None);
        Place::try_from(self.items.len() - 1).expect("memory ends before the places do")
    }

    fn enter(&mut self, at_us: u64, place: Place) {
        let tick = at_us.div_ceil(TICK_US).max(self.tick);
        let slot = (tick % LAP_TICKS) as u16;
        if tick - self.tick < LAP_TICKS {
            self.open(slot.into()).push_back(place);
        } else {
            self.laps.entry(tick / LAP_TICKS).or_default().push((slot, place));
        }
    }

    /// Advances time to the next item and returns it, or to `until_us` if none is due by then.
    #[inline]
    pub fn pop(&mut self, until_us: u64) -> Option<T> {
        let place = self.pop_place(until_us)?;
        self.free.push(place);
        self.items[place as usize].take()
    }

    fn pop_place(&mut self, until_us: u64) -> Option<Place> {
        let until = (until_us / TICK_US).max(self.tick);
        loop {
            let slot = (self.tick % LAP_TICKS) as usize;
            if let Some(place) = self.slots[slot].pop_front() {
                return Some(place);
            }
            if self.slots[slot].capacity() > 0 {
                let emptied = std::mem::take(&mut self.slots[slot]);
                self.spare.extend((emptied.capacity() <= SPARE_ITEMS).then_some(emptied));
                self.filled[slot / 64] &= !(1 << (slot % 64));
            }
            if self.tick == until {
                return None;
            }
            self.advance(self.next_tick().min(until));
        }
    }

    /// The item with `ahead` items before it, if it is due soon. The inner option is always `Some`,
    /// but unwrapping it here would read the memory that the caller only wants to prefetch.
    #[inline]
    pub fn peek(&self, mut ahead: usize) -> Option<&Option<T>> {
        for tick in self.tick..self.tick + PEEK_TICKS {
            let slot = &self.slots[(tick % LAP_TICKS) as usize];
            match slot.get(ahead) {
                Some(&place) => return self.items.get(place as usize),
                None => ahead -= slot.len(),
            }
        }
        None
    }

    #[inline]
    fn open(&mut self, slot: usize) -> &mut VecDeque<Place> {
        if self.slots[slot].capacity() == 0 {
            self.slots[slot] = self.spare.pop().unwrap_or_default();
            self.filled[slot / 64] |= 1 << (slot % 64);
        }
        &mut self.slots[slot]
    }

    /// The next filled slot of this lap, or else the start of the next lap that may have items.
    fn next_tick(&self) -> u64 {
        let slot = self.tick % LAP_TICKS;
        // The slots before the present one belong to the next lap.
        let masks = std::iter::once(u64::MAX << (slot % 64)).chain(std::iter::repeat(u64::MAX));
        let words =
            self.filled[slot as usize / 64..].iter().zip(masks).map(|(bits, mask)| bits & mask);
        match (slot / 64..).zip(words).find(|&(_, bits)| bits != 0) {
            Some((word, bits)) => self.tick - slot + word * 64 + u64::from(bits.trailing_zeros()),
            None if self.filled.iter().any(|&bits| bits != 0) => self.tick - slot + LAP_TICKS,
            None => self.laps.keys().next().map_or(u64::MAX, |lap| lap * LAP_TICKS),
        }
    }

    fn advance(&mut self, tick: u64) {
        let is_new_lap = tick / LAP_TICKS != self.tick / LAP_TICKS;
        self.tick = tick;
        if is_new_lap {
            // These items were pushed before any that are in the slots, so they go in front.
            let early = self.laps.remove(&(tick / LAP_TICKS)).unwrap_or_default();
            for (slot, place) in early.into_iter().rev() {
                self.open(slot.into()).push_front(place);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::{RngExt, SeedableRng};
    use rumorwire_core::Rng;

    use super::*;

    #[test]
    fn items_come_out_by_time_and_then_by_arrival() {
        let mut rng = Rng::seed_from_u64(1);
        let (mut queue, mut model) = (Queue::new(), BTreeSet::new());
        for item in 0..50_000 {
            let reach = 10u64.pow(rng.random_range(1..8));
            let at_us = queue.now_us() + rng.random_range(0..reach);
            queue.push(at_us, item);
            model.insert((at_us.next_multiple_of(TICK_US), item));

            let until_us = queue.now_us() + rng.random_range(0..reach / 10) / TICK_US * TICK_US;
            while let Some(item) = queue.pop(until_us) {
                assert_eq!(model.pop_first(), Some((queue.now_us(), item)));
            }
            assert_eq!(queue.now_us(), until_us);
            assert!(model.first().is_none_or(|&(at_us, _)| at_us > until_us));
        }
    }
}
