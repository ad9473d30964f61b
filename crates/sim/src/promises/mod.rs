//! Holds what a run delivers against what its broadcast promises.
//!
//! The properties are those of Cachin, Guerraoui and Rodrigues, *Introduction to Reliable and
//! Secure Distributed Programming*, and those that the default protocol adds to them. An [`Audit`]
//! watches the default lane, at a bit for each batch and process and four bytes for each publisher
//! and process. It judges what is missing only when it is asked.

mod bits;
mod holes;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, Weak};

use rumorwire_core::wire::Batch;
use rumorwire_core::{Channel, Event, Gap, PeerId, Time};

use self::bits::Bits;
pub(crate) use self::holes::Ending;
use crate::observe::{Life, Observer};
use crate::{NodeId, node_of};

/// Something that a broadcast can promise. A process is *correct* if it lives at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Property {
    /// What is delivered was published, with these bytes.
    NoCreation,
    /// No process delivers a message twice.
    NoDuplication,
    /// No message is delivered after a later one of its publisher.
    Order,
    /// Nothing is delivered from before the process started. Nodes share no clock, so this holds
    /// only to within the time that the message spent on links.
    NoReplay,
    /// Where messages are skipped, a gap notice stands.
    NoSilentLoss,
    /// A gap notice stands only for messages that are lost, and counts them right.
    TrueGaps,
    /// What a correct process publishes, every correct process delivers.
    Validity,
    /// What a correct process delivers, every correct process delivers.
    Agreement,
    /// What any process delivers, every correct process delivers.
    UniformAgreement,
}

/// A promise that one process has broken with one publisher's messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Violation {
    /// Which.
    pub property: Property,
    /// The machine of that process.
    pub node: NodeId,
    /// The publisher.
    pub origin: PeerId,
    /// The first message that it concerns, if that is known.
    pub seq: Option<u64>,
}

/// What was published and delivered in the default lane.
#[derive(Default)]
pub struct Audit {
    /// The machines that were there before the audit, and before any message. Their processes are
    /// the readers with the same numbers, and need no record.
    founders: usize,
    /// The readers that follow those.
    later: Vec<Lifetime>,
    latest: BTreeMap<NodeId, Reader>,
    streams: BTreeMap<PeerId, Stream>,
    first_published: Option<Time>,
    /// The readers that had a gap notice with no origin.
    warned: Bits,
    /// What was wrong the moment that it happened.
    caught: Vec<Violation>,
}

/// A process, by the order of their starts.
type Reader = usize;

#[derive(Clone, Copy)]
struct Lifetime {
    node: NodeId,
    started: Time,
    joined: Time,
}

/// One publisher's batches. A *place* is an index into them.
#[derive(Default)]
struct Stream {
    batches: Vec<Published>,
    /// Each reader's place: that after the latest batch that it has delivered.
    places: Vec<u32>,
    notices: BTreeMap<(Reader, usize), Notice>,
    disordered: Bits,
    most_hops: u32,
}

struct Published {
    at: Time,
    seq: u64,
    count: u32,
    /// Weak, so that the audit keeps no payload alive.
    batch: Weak<Batch>,
    holders: Bits,
}

/// What some gap notices add up to.
#[derive(Clone, Copy, Default)]
struct Notice {
    missed: u64,
    /// Whether one of them had no count.
    is_vague: bool,
}

impl Audit {
    /// An audit of a cluster that already has so many machines, none of which has published.
    pub fn of(founders: usize) -> Self {
        Self { founders, ..Self::default() }
    }

    /// Whether the latest process of each of these machines has delivered this message.
    pub fn have_all(&self, nodes: &[NodeId], origin: PeerId, seq: u64) -> bool {
        let stream = self.streams.get(&origin);
        let batch = stream.and_then(|it| it.batches.get(it.place_of(seq)));
        let has = |&node: &NodeId| batch.is_some_and(|it| it.holders.contains(self.reader(node)));
        nodes.iter().all(has)
    }

    fn reader(&self, node: NodeId) -> Reader {
        self.latest.get(&node).copied().unwrap_or(node)
    }

    fn on_delivery(&mut self, node: NodeId, batch: &Arc<Batch>, hops: u32) {
        let reader = self.reader(node);
        let delivered = match self.streams.get_mut(&batch.origin) {
            Some(stream) => stream.deliver(reader, batch, hops),
            None => Err(Property::NoCreation),
        };
        if let Err(property) = delivered {
            let (origin, seq) = (batch.origin, Some(batch.seq));
            self.caught.push(Violation { property, node, origin, seq });
        }
    }

    fn on_gap(&mut self, node: NodeId, gap: &Gap) {
        let reader = self.reader(node);
        let Some((origin, _)) = gap.origin else {
            self.warned.insert(reader);
            return self.streams.values_mut().for_each(|stream| stream.note(reader, None));
        };
        match self.streams.get_mut(&origin) {
            Some(stream) if gap.missed != Some(0) => stream.note(reader, gap.missed),
            _ => {
                let property = Property::TrueGaps;
                self.caught.push(Violation { property, node, origin, seq: None });
            }
        }
    }
}

impl Observer for Audit {
    fn on_life(&mut self, at: Time, node: NodeId, life: Life) {
        match life {
            Life::Started(_) => {
                self.latest.insert(node, self.founders + self.later.len());
                self.later.push(Lifetime { node, started: at, joined: Time::NEVER });
            }
            Life::Joined => {
                if let Some(index) = self.reader(node).checked_sub(self.founders) {
                    self.later[index].joined = at;
                }
            }
            Life::Impaired(_) | Life::Stopped => {}
        }
    }

    fn on_event(&mut self, at: Time, node: NodeId, channel: Channel, event: &Event) {
        match event {
            _ if channel != Channel::DEFAULT => {}
            Event::Published(batch) => {
                self.first_published.get_or_insert(at);
                let (seq, count, holders) = (batch.seq, batch.count, Bits::default());
                let published = Published { at, seq, count, batch: Arc::downgrade(batch), holders };
                self.streams.entry(batch.origin).or_default().batches.push(published);
            }
            Event::Deliver { batch, hops } => self.on_delivery(node, batch, *hops),
            Event::Gap(gap) => self.on_gap(node, gap),
            _ => {}
        }
    }
}

impl Stream {
    /// The place of the batch with this message.
    fn place_of(&self, seq: u64) -> usize {
        self.batches.partition_point(|it| it.seq + u64::from(it.count) <= seq)
    }

    fn deliver(&mut self, reader: Reader, batch: &Arc<Batch>, hops: u32) -> Result<(), Property> {
        let place = self.place_of(batch.seq);
        let published = self.batches.get_mut(place).filter(|published| published.is(batch));
        if !published.ok_or(Property::NoCreation)?.holders.insert(reader) {
            return Err(Property::NoDuplication);
        }
        self.most_hops = self.most_hops.max(hops);
        if reader >= self.places.len() {
            self.places.resize(reader + 1, 0);
        }
        if place < self.places[reader] as usize {
            self.disordered.insert(reader);
        } else {
            self.places[reader] = place as u32 + 1;
        }
        Ok(())
    }

    fn note(&mut self, reader: Reader, missed: Option<u64>) {
        let place = self.places.get(reader).map_or(0, |&place| place as usize);
        let notice = self.notices.entry((reader, place)).or_default();
        *notice = notice.and(Notice { missed: missed.unwrap_or(0), is_vague: missed.is_none() });
    }
}

impl Published {
    /// A copy's bytes can be compared only while someone holds the original, as a history does.
    fn is(&self, batch: &Arc<Batch>) -> bool {
        std::ptr::eq(self.batch.as_ptr(), &**batch)
            || (self.seq, self.count) == (batch.seq, batch.count)
                && self.batch.upgrade().is_none_or(|original| original == *batch)
    }
}

impl Notice {
    fn and(self, other: Self) -> Self {
        let missed = self.missed.saturating_add(other.missed);
        Self { missed, is_vague: self.is_vague || other.is_vague }
    }

    fn covers(self, lost: u64) -> bool {
        self.is_vague || lost <= self.missed
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (property, deed) = match self.property {
            Property::NoCreation => ("no creation", "delivered the unpublished"),
            Property::NoDuplication => ("no duplication", "repeated"),
            Property::Order => ("order", "changed the order of"),
            Property::NoReplay => ("no replay", "delivered, from before its start,"),
            Property::NoSilentLoss => ("no silent loss", "lost more than it was told of, from"),
            Property::TrueGaps => ("true gaps", "was told of more than it lost, from"),
            Property::Validity => ("validity", "lacks"),
            Property::Agreement => ("agreement", "lacks"),
            Property::UniformAgreement => ("uniform agreement", "lacks"),
        };
        let which = self.seq.map_or("messages".into(), |seq| format!("message {seq}"));
        write!(f, "{property}: n{} {deed} {which} of n{}", self.node, node_of(self.origin))
    }
}
