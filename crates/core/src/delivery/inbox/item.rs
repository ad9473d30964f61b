//! What the inbox holds, and hands to its readers.

use std::sync::Arc;

use super::picks::Pick;
use crate::wire::Batch;
use crate::wire::batch::{Draft, OVERHEAD_BYTES};
use crate::{Channel, Gap};

/// What an excerpt takes to remember one message's place.
pub(super) const PLACE_BYTES: u64 = size_of::<u32>() as u64;

/// What is delivered.
#[derive(Clone, Debug)]
pub enum Item {
    /// Messages. The batch is as it was published, or an *excerpt* with only some of its messages.
    Batch(Arc<Batch>, Numbering),
    /// A notice. Every reader gets it, unless it [is history](Gap::is_history).
    Gap(Gap),
}

/// What it takes to tell the id and the position of each message in an item.
#[derive(Clone, Debug)]
pub struct Numbering {
    channel: Channel,
    /// For an excerpt, each message's place in the published batch.
    places: Option<Arc<[u32]>>,
    /// In an item that was handed to a reader, the messages that it wants, if they are known.
    picks: Option<Vec<Pick>>,
}

impl Item {
    pub(crate) fn published(batch: Arc<Batch>, channel: Channel) -> Self {
        Self::Batch(batch, Numbering { channel, places: None, picks: None })
    }

    /// How many positions the item takes up.
    pub(crate) fn positions(&self) -> u64 {
        match self {
            Self::Batch(batch, numbering) => numbering.place(batch.count.saturating_sub(1)) + 1,
            Self::Gap(_) => 1,
        }
    }

    /// Tells its reader where to look. An excerpt's messages have moved, so it is searched.
    pub(super) fn set_picks(&mut self, picks: Option<Vec<Pick>>) {
        if let Self::Batch(_, numbering @ Numbering { places: None, .. }) = self {
            numbering.picks = picks;
        }
    }

    /// The memory that it takes.
    pub(super) fn cost(&self) -> u64 {
        match self {
            Self::Batch(batch, Numbering { places: None, .. }) => batch.cost(),
            Self::Batch(batch, _) => batch.cost() + PLACE_BYTES * u64::from(batch.count),
            Self::Gap(_) => OVERHEAD_BYTES,
        }
    }

    /// Copies the `wanted` messages out of a batch, so that the others can be freed.
    pub(super) fn cut_down(&mut self, wanted: &[bool]) {
        let Self::Batch(batch, numbering) = self else { return };
        if !wanted.contains(&false) {
            return;
        }
        let (mut draft, mut places) = (Draft::default(), Vec::new());
        let messages = batch.messages().zip(0..).zip(wanted);
        for (((topic, payload), nth), _) in messages.filter(|(_, wanted)| **wanted) {
            draft.push(topic, payload);
            // A batch may hold more records than it counts, and those have no positions of their own.
            places.push(numbering.place(nth.min(batch.count.saturating_sub(1))) as u32);
        }
        if let Some(excerpt) = draft.seal(batch.origin, &batch.name, false) {
            let Batch { offset, seq, time_ms, .. } = **batch;
            *batch = Arc::new(Batch { offset, seq, time_ms, ..excerpt });
            numbering.places = Some(places.into());
        }
    }
}

impl Numbering {
    /// The lane that the messages came by.
    pub fn channel(&self) -> Channel {
        self.channel
    }

    /// The messages that the reader wants. `None` if it must search the batch for them.
    pub fn take_picks(&mut self) -> Option<Vec<Pick>> {
        self.picks.take()
    }

    /// How far the item's `nth` message lies after the batch's first number, and first position.
    #[inline]
    pub fn place(&self, nth: u32) -> u64 {
        self.places
            .as_ref()
            .and_then(|places| places.get(nth as usize))
            .map_or(nth, |&it| it)
            .into()
    }
}
