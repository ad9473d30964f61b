//! What a [route](crate::broadcast::routed) needs of Plumtree, whose node comes and goes.

use super::Plumtree;
use crate::broadcast::plumtree::log::Past;
use crate::protocol::handover::Inventory;
use crate::wire::batch::Mark;
use crate::wire::plumtree::Watermark;
use crate::{Context, PeerId};

impl Plumtree {
    /// Makes the node take batches, or only offer those that it retains. It must have no neighbour.
    /// Once it takes them again, it skips those that it has missed in between.
    pub(crate) fn set_taking(&mut self, is_taking: bool) {
        self.only_offers = !is_taking;
        self.streams.restart();
    }

    /// Whether some neighbour takes batches.
    pub(crate) fn has_taker(&self) -> bool {
        self.neighbors.iter().any(|neighbor| neighbor.is_taking())
    }

    /// A neighbour that takes batches, and has come as far as this node in every stream.
    pub(crate) fn level_taker(&self) -> Option<PeerId> {
        let mut takers = self.neighbors.iter().enumerate().filter(|(_, it)| it.is_taking());
        takers.find(|&(link, _)| self.streams.is_level(link)).map(|(_, it)| it.peer())
    }

    /// Whether it knows of any stream, active or retired.
    pub(crate) fn knows_streams(&self) -> bool {
        self.origins().next().is_some() || self.streams.retired().iter().next().is_some()
    }

    /// The origins of the active streams that have had a message.
    pub(crate) fn origins(&self) -> impl Iterator<Item = PeerId> {
        self.streams.logs().filter(|(log, _)| log.offset() > 0).map(|(log, _)| log.origin())
    }

    /// The origins to ask for batches that this node lacks, and some neighbour no longer retains.
    pub(crate) fn origins_to_ask(&self) -> impl Iterator<Item = PeerId> {
        self.streams.floored()
    }

    /// Looks for heirs to what the logs held when the exit began.
    pub(crate) fn find_heirs(&mut self, inventory: &mut Inventory) {
        self.holdings.find_heirs(&mut self.streams, &self.neighbors, inventory);
    }

    /// Moves a stream that has no batches on by so many messages, in this node's name. Every other
    /// node then finds a gap.
    pub(crate) fn skip(&mut self, origin: PeerId, count: u64, cx: &mut Context) {
        let index = self.stream_of(origin, cx);
        let Mark { offset, seq } = self.streams.watermark(origin);
        let end = Mark { offset: offset.saturating_add(1), seq: seq.saturating_add(count) };
        let (name, first_born) = (cx.profile.name.clone(), Some(cx.now));
        let past = Past { name, end, first_born, last_born: cx.now, ..Past::none(origin) };
        self.streams.skip_to(index, past);
        self.forward(index, cx);
        self.timers.tick_soon(cx);
    }

    /// A node that only offers needs to know no more than how much of its logs a neighbour has.
    pub(super) fn on_watermark_outside(&mut self, link: usize, mark: &Watermark) {
        if let Some(index) = self.streams.find(mark.origin) {
            let stream = self.streams.get(index);
            stream.watermarks.set(link, mark.offset.min(stream.log.offset()));
        }
    }
}
