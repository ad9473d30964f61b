//! How far a stream's origin may publish, and which topics may go further.

use std::sync::Arc;

use prost::Message as _;

use crate::PeerId;
use crate::broadcast::Hold;
use crate::protocol::{Lagging, Pattern};
use crate::wire::plumtree::{self, Watermark};

/// The most bytes of exemptions in one frame. Streams beyond that are held for all topics.
const MAX_EXEMPTION_BYTES: usize = 1 << 20;

/// An offset that the origin must not pass, and the node that sets it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Bound {
    pub offset: u64,
    pub slowest: PeerId,
}

/// One bound for all topics, or a lower one for the topics of slow subscribers and a higher one
/// for the others.
///
/// Invariant: there is an exemption only while its bound is the higher one.
#[derive(Clone)]
pub(super) struct Limit {
    low: Bound,
    exemption: Option<Arc<(Bound, Lagging)>>,
}

impl Limit {
    /// One bound for all topics.
    #[inline]
    pub fn at(offset: u64, slowest: PeerId) -> Self {
        Self { low: Bound { offset, slowest }, exemption: None }
    }

    /// Holds the `lagging` topics to `low`, and the others to `high`. With `None`, all lag.
    pub fn new(low: Bound, high: Bound, lagging: Option<Lagging>) -> Self {
        let lagging = lagging.filter(|_| high.offset > low.offset);
        Self { low, exemption: lagging.map(|lagging| Arc::new((high, lagging))) }
    }

    /// The limit in a neighbour's announcement.
    pub fn announced(mark: &Watermark, from: PeerId) -> Self {
        let bound = |offset, slowest: Option<_>| Bound { offset, slowest: slowest.unwrap_or(from) };
        let low = bound(mark.limit, mark.slowest);
        let Some(it) = &mark.exemption else { return Self { low, exemption: None } };
        let patterns =
            it.topics.iter().map(Pattern::exact).chain(it.globs.iter().map(Pattern::glob));
        Self::new(low, bound(it.limit, it.slowest), Lagging::of(patterns))
    }

    /// Writes the limit into an announcement, with the nodes that `is_worth_naming` picks.
    pub fn announce(&self, mark: &mut Watermark, is_worth_naming: impl Fn(Bound) -> bool) {
        let name = |bound: Bound| is_worth_naming(bound).then_some(bound.slowest);
        (mark.limit, mark.slowest) = (self.low.offset, name(self.low));
        mark.exemption = self.exemption.as_deref().map(|(high, lagging)| {
            let texts = |is_glob: bool| {
                let patterns = lagging.patterns().filter(|pattern| pattern.is_glob() == is_glob);
                patterns.map(|pattern| pattern.text().clone()).collect()
            };
            let (limit, slowest) = (high.offset, name(*high));
            Box::new(plumtree::Exemption {
                limit,
                slowest,
                topics: texts(false),
                globs: texts(true),
            })
        });
    }

    /// The bound of the lagging topics.
    #[inline]
    pub fn low(&self) -> Bound {
        self.low
    }

    /// The bound of all other topics.
    #[inline]
    pub fn high(&self) -> Bound {
        self.exemption.as_ref().map_or(self.low, |exemption| exemption.0)
    }

    /// The topics that are held to the lower bound, if there are two.
    #[inline]
    pub fn lagging(&self) -> Option<&Lagging> {
        self.exemption.as_ref().map(|exemption| &exemption.1)
    }

    /// Lowers this limit so that it allows nothing that `other` forbids.
    #[inline]
    pub fn narrow(&mut self, other: &Self) {
        if self.exemption.is_none() && other.exemption.is_none() {
            self.low = self.low.min(other.low);
        } else {
            *self = self.narrowed_by_topic(other);
        }
    }

    /// The same limit, with each bound's offset changed.
    pub fn moved(&self, change: impl Fn(u64) -> u64) -> Self {
        let moved = |bound: Bound| Bound { offset: change(bound.offset), ..bound };
        Self::new(moved(self.low), moved(self.high()), self.lagging().cloned())
    }

    /// The same limit with this much more credit, except for lagging topics. Their subscribers may
    /// have no memory left for it.
    pub fn extended(&self, bytes: u64) -> Self {
        let high = Bound { offset: self.high().offset.saturating_add(bytes), ..self.high() };
        let low = if self.exemption.is_some() { self.low } else { high };
        Self::new(low, high, self.lagging().cloned())
    }

    /// Who must wait, once the origin has published up to `offset`.
    pub fn hold_at(&self, offset: u64) -> Option<Hold> {
        if offset >= self.high().offset {
            return Some(Hold::of_all(self.high().slowest));
        }
        let hold = || Hold { peer: self.low.slowest, only: self.lagging().cloned() };
        (offset >= self.low.offset).then(hold)
    }

    fn narrowed_by_topic(&self, other: &Self) -> Self {
        let (low, high) = (self.low.min(other.low), self.high().min(other.high()));
        // A subscriber that is only a little behind must not have its topics held with the slowest.
        let [ours, theirs] =
            [self, other].map(|it| it.lagging().filter(|_| it.low.offset < high.offset));
        let lagging = match (ours, theirs) {
            (Some(ours), Some(theirs)) => ours.union(theirs),
            (ours, theirs) => ours.or(theirs).cloned(),
        };
        Self::new(low, high, lagging)
    }
}

/// Drops the exemptions that would make a frame too large.
pub(super) fn fit_in_frame(marks: &mut [Watermark]) {
    let mut bytes = 0;
    for mark in marks {
        bytes += mark.exemption.as_ref().map_or(0, |exemption| exemption.encoded_len());
        mark.exemption.take_if(|_| bytes > MAX_EXEMPTION_BYTES);
    }
}
