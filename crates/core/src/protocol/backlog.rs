//! What a node's slow subscribers have yet to read, as flow control needs to know it.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Channel, Pattern};

/// The most that a set of lagging patterns may take, since announcements carry it.
const MAX_LAGGING_BYTES: usize = 4096;
/// What a pattern counts beside its text.
const PATTERN_BYTES: usize = 16;

/// A report from the inbox to the broadcast protocols.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Backlog {
    /// The unread bytes of the subscribers that publishers wait for. A message counts once, and
    /// only if one of them wants it.
    pub bytes: u64,
    /// The memory of unread messages that are too old for the log. It comes out of the retention.
    pub kept_bytes: u64,
    /// The lanes by which most of the backlog came.
    pub lanes: Vec<Channel>,
    /// The patterns of the subscribers that lag. `None` if they are too many to list.
    pub lagging: Option<Lagging>,
}

/// The patterns of some slow subscribers.
///
/// Invariant: they are sorted and distinct, and together take at most 4 KiB.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Lagging(Arc<[Pattern]>);

impl Backlog {
    /// That of a node whose subscribers have read everything.
    pub const NONE: &Self = &Self { bytes: 0, kept_bytes: 0, lanes: Vec::new(), lagging: None };

    /// The topics of a lane whose publishers must wait for the backlog. `None` means all.
    pub fn lagging_on(&self, lane: Channel) -> Option<Lagging> {
        self.lagging.clone().or_else(|| self.is_apart_from(lane).then(Lagging::default))
    }

    /// Whether the backlog is known to have come by other lanes than this.
    pub fn is_apart_from(&self, lane: Channel) -> bool {
        !self.lanes.is_empty() && !self.lanes.contains(&lane)
    }
}

impl Lagging {
    /// These patterns, unless they take too much.
    pub fn of(patterns: impl IntoIterator<Item = Pattern>) -> Option<Self> {
        let (mut distinct, mut bytes) = (BTreeSet::new(), 0);
        for pattern in patterns {
            let cost = cost(&pattern);
            bytes += if distinct.insert(pattern) { cost } else { 0 };
            if bytes > MAX_LAGGING_BYTES {
                return None;
            }
        }
        Some(Self(distinct.into_iter().collect()))
    }

    /// The patterns of both, unless they take too much.
    pub fn union(&self, other: &Self) -> Option<Self> {
        if self == other || other.0.is_empty() {
            return Some(self.clone());
        }
        Self::of(self.patterns().chain(other.patterns()).cloned())
    }

    /// Whether one of the subscribers reads this topic.
    pub fn matches(&self, topic: &[u8]) -> bool {
        self.patterns().any(|pattern| pattern.matches(topic))
    }

    /// The patterns, in order.
    pub fn patterns(&self) -> impl Iterator<Item = &Pattern> {
        self.0.iter()
    }
}

fn cost(pattern: &Pattern) -> usize {
    PATTERN_BYTES + pattern.text().len()
}
