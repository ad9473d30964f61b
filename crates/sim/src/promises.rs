//! Holds histories against the promises of the default protocol.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use rumorwire_core::batch::Batch;
use rumorwire_core::{Channel, Event, Gap, PeerId, Time};

use crate::observe::History;
use crate::queue::TICK;
use crate::{NodeId, node_of};

/// Something that a protocol can promise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Property {
    /// What is delivered was published, with these bytes.
    NoCreation,
    /// A message is delivered once, and never after a later one of its publisher.
    OnceInOrder,
    /// Nothing is delivered from before the process started. Nodes share no clock, so this holds
    /// only to within the time that the message spent on links.
    NoReplay,
    /// Where messages are skipped, a gap notice stands.
    NoSilentLoss,
    /// A gap notice stands only for messages that are lost, and counts them right.
    TrueGaps,
    /// What one live node delivers, every live node delivers in the end.
    Agreement,
}

/// A broken promise.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Violation {
    /// Which.
    pub property: Property,
    /// Where.
    pub node: NodeId,
    /// How.
    pub detail: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:?} at n{}: {}", self.property, self.node, self.detail)
    }
}

/// One publisher's batches in their order, each with when it was published.
#[derive(Default)]
struct Stream<'a> {
    batches: Vec<(Time, &'a Arc<Batch>)>,
    /// The end of what the live nodes have delivered between them.
    survived: u64,
    /// The most time that any of its batches can have spent on links.
    on_links: Duration,
}

/// Where one process stands in one stream.
#[derive(Clone, Copy, Default)]
struct Place {
    /// The end of its last delivery, if there was one.
    next: Option<u64>,
    /// What the gap notices since then add up to.
    missed: u64,
    /// Whether one of them had no count.
    is_vague: bool,
}

struct Reader<'a> {
    history: &'a History,
    streams: &'a BTreeMap<PeerId, Stream<'a>>,
    places: BTreeMap<PeerId, Place>,
    violations: &'a mut Vec<Violation>,
}

/// The violations on the default channel. Agreement is checked only `at_rest`. No payload has
/// spent longer than `transit` on one link.
pub fn check(histories: &[History], transit: Duration, at_rest: bool) -> Vec<Violation> {
    let mut streams: BTreeMap<PeerId, Stream> = BTreeMap::new();
    for history in histories {
        for delivery in history.deliveries().filter(|it| it.channel == Channel::DEFAULT) {
            let stream = streams.entry(delivery.batch.origin).or_default();
            stream.on_links = stream.on_links.max(transit * delivery.hops);
            if delivery.batch.origin == history.process {
                stream.batches.push((delivery.at, delivery.batch));
            }
            if history.stopped.is_none() {
                stream.survived = stream.survived.max(delivery.batch.end().seq);
            }
        }
    }
    let mut violations = Vec::new();
    for history in histories {
        let places = streams.keys().map(|&origin| (origin, Place::default())).collect();
        Reader { history, streams: &streams, places, violations: &mut violations }.read(at_rest);
    }
    violations
}

impl Stream<'_> {
    /// The number of the first message that was published after this time.
    fn first_after(&self, time: Time) -> u64 {
        let earlier = self.batches.partition_point(|(published, _)| *published <= time);
        self.batches[..earlier].last().map_or(0, |(_, batch)| batch.end().seq)
    }
}

impl Reader<'_> {
    fn read(mut self, at_rest: bool) {
        for entry in self.history.entries.iter().filter(|it| it.channel == Channel::DEFAULT) {
            match &entry.event {
                Event::Deliver { batch, .. } => self.on_batch(batch),
                Event::Gap(gap) => self.on_gap(gap),
                _ => {}
            }
        }
        for (&origin, stream) in self.streams {
            let place = self.places[&origin];
            let published = stream.first_after(Time::NEVER);
            if place.missed > published.saturating_sub(place.next.unwrap_or(0)) {
                self.report(Property::TrueGaps, origin, "has fewer messages than were missed");
            }
            let owed = stream.survived.saturating_sub(self.owed_from(origin));
            if at_rest && self.history.stopped.is_none() && owed > place.missed && !place.is_vague {
                let detail = format!("has {} more, up to {}", owed - place.missed, stream.survived);
                self.report(Property::Agreement, origin, &detail);
            }
        }
    }

    fn on_batch(&mut self, batch: &Arc<Batch>) {
        let (origin, seq) = (batch.origin, batch.seq);
        let Stream { batches, on_links, .. } = &self.streams[&origin];
        let found = batches.binary_search_by_key(&seq, |(_, original)| original.seq).ok();
        let is_same = |original: &Arc<Batch>| Arc::ptr_eq(original, batch) || original == batch;
        match found.map(|index| batches[index]).filter(|(_, original)| is_same(original)) {
            None => self.report(Property::NoCreation, origin, &format!("never published {seq}")),
            Some((published, _)) if published + *on_links < self.history.started => {
                let early = self.history.started - published;
                let detail = format!("published {seq} {early:?} before this node started");
                self.report(Property::NoReplay, origin, &detail);
            }
            Some(_) => {}
        }

        let place = self.places[&origin];
        if let Some(next) = place.next.filter(|&next| seq < next) {
            let detail = format!("had {seq} delivered after {}", next - 1);
            return self.report(Property::OnceInOrder, origin, &detail);
        }
        let (lost, skipped) =
            (seq.saturating_sub(self.owed_from(origin)), self.skipped(origin, seq));
        if lost > place.missed && !place.is_vague {
            let detail = format!("lost {lost} before {seq}, with notice of {}", place.missed);
            self.report(Property::NoSilentLoss, origin, &detail);
        } else if place.missed > skipped {
            let detail = format!("lost {skipped} before {seq}, with notice of {}", place.missed);
            self.report(Property::TrueGaps, origin, &detail);
        }
        self.places.insert(origin, Place { next: Some(batch.end().seq), ..Place::default() });
    }

    fn on_gap(&mut self, gap: &Gap) {
        let Some((origin, _)) = gap.origin else {
            return self.places.values_mut().for_each(|place| place.is_vague = true);
        };
        match (self.places.get_mut(&origin), gap.missed) {
            (None, _) => self.report(Property::TrueGaps, origin, "never published"),
            (Some(_), Some(0)) => self.report(Property::TrueGaps, origin, "has a gap of nothing"),
            (Some(place), Some(missed)) => place.missed += missed,
            (Some(place), None) => place.is_vague = true,
        }
    }

    /// The first message of this stream that the process is owed and has not delivered.
    fn owed_from(&self, origin: PeerId) -> u64 {
        let joined = self.history.joined.unwrap_or(Time::NEVER);
        self.places[&origin].next.unwrap_or(0).max(self.streams[&origin].first_after(joined))
    }

    /// How many messages of its lifetime a process passes over if it delivers `seq` next.
    fn skipped(&self, origin: PeerId, seq: u64) -> u64 {
        let stream = &self.streams[&origin];
        let first = || stream.first_after(self.history.started - stream.on_links - TICK);
        seq.saturating_sub(self.places[&origin].next.unwrap_or_else(first))
    }

    fn report(&mut self, property: Property, origin: PeerId, detail: &str) {
        let detail = format!("the stream of n{} ({origin:x}) {detail}", node_of(origin));
        self.violations.push(Violation { property, node: self.history.node, detail });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::observe::Entry;
    use crate::secs;

    fn message(seq: u64) -> Event {
        Event::Deliver { batch: Arc::new(Batch { seq, count: 1, ..Batch::default() }), hops: 1 }
    }

    fn gap(missed: u64) -> Event {
        Event::Gap(Gap { origin: Some((0, "n0".into())), missed: Some(missed) })
    }

    /// What a reader that started at this second breaks, when n0 publishes 0 to 2 at second 10.
    fn broken(started: u64, read: &[Event]) -> Vec<Property> {
        let history = |node: NodeId, started, events: &[Event]| {
            let (started, at) = (Time::ZERO + secs(started), Time::ZERO + secs(10));
            let entry =
                |event: &Event| Entry { at, channel: Channel::DEFAULT, event: event.clone() };
            History {
                node,
                process: node as PeerId,
                started,
                joined: Some(started),
                stopped: None,
                delivered: 0,
                duplicates: 0,
                entries: events.iter().map(entry).collect(),
            }
        };
        let histories = [history(0, 0, &[0, 1, 2].map(message)), history(1, started, read)];
        let violations = check(&histories, secs(1), true).into_iter();
        violations.filter(|it| it.node == 1).map(|it| it.property).collect()
    }

    #[test]
    fn each_broken_promise_is_caught_and_an_honest_gap_is_not() {
        assert_eq!(broken(0, &[0, 1, 2].map(message)), []);
        assert_eq!(broken(0, &[message(0), gap(1), message(2)]), []);
        assert_eq!(broken(0, &[0, 1, 1, 2].map(message)), [Property::OnceInOrder]);
        assert_eq!(broken(0, &[0, 2].map(message)), [Property::NoSilentLoss]);
        assert_eq!(broken(0, &[1, 2].map(message)), [Property::NoSilentLoss]);
        assert_eq!(broken(0, &[message(0), gap(2), message(2)]), [Property::TrueGaps]);
        assert_eq!(broken(0, &[0, 1].map(message)), [Property::Agreement]);
        assert_eq!(broken(0, &[0, 1, 2, 3].map(message)), [Property::NoCreation]);
        assert_eq!(broken(20, &[message(2)]), [Property::NoReplay]);
    }
}
