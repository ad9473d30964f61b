//! Checks a run against the properties that define the kinds of broadcast.
//!
//! They are those of Cachin, Guerraoui and Rodrigues, *Introduction to Reliable and Secure
//! Distributed Programming*. A process is *correct* if it lives at the end of the run.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::ops::Range;

use rumorwire_core::catalogue::Promises;
use rumorwire_core::{PeerId, Ranges};

use crate::node_of;

/// What was published and delivered in one lane.
#[derive(Debug, Default)]
pub struct History {
    published: BTreeMap<PeerId, Ranges>,
    /// By origin, then by the process that delivered.
    delivered: BTreeMap<PeerId, BTreeMap<PeerId, Ranges>>,
    excused: BTreeSet<PeerId>,
    repeats: Vec<Violation>,
}

/// Something that a broadcast may promise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Property {
    /// No process delivers a message twice.
    NoDuplication,
    /// No process delivers a message that was not published.
    NoCreation,
    /// What a correct process publishes, every correct process delivers.
    Validity,
    /// What a correct process delivers, every correct process delivers.
    Agreement,
    /// What any process delivers, every correct process delivers.
    UniformAgreement,
}

/// The first of one origin's messages with which a process breaks a property.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Violation {
    /// The property.
    pub property: Property,
    /// The process that delivered the message, or failed to.
    pub process: PeerId,
    /// The message's origin.
    pub origin: PeerId,
    /// Its number.
    pub seq: u64,
}

impl History {
    /// A process has published a message.
    pub fn published(&mut self, origin: PeerId, seq: u64) {
        self.published.entry(origin).or_default().insert(seq..seq + 1);
    }

    /// A process has delivered these messages.
    pub fn delivered(&mut self, process: PeerId, origin: PeerId, seqs: Range<u64>) {
        let delivered = self.delivered.entry(origin).or_default().entry(process).or_default();
        if let Some(seq) = seqs.clone().find(|&seq| delivered.contains(seq)) {
            self.repeats.push(Violation {
                property: Property::NoDuplication,
                process,
                origin,
                seq,
            });
        }
        delivered.insert(seqs);
    }

    /// A process is owed nothing, because it started late or was told of a gap.
    pub fn excused(&mut self, process: PeerId) {
        self.excused.insert(process);
    }

    /// What the run has broken, of these promises and the two that every broadcast makes. A missing
    /// message is listed under each property that it breaks.
    pub fn violations(&self, correct: &[PeerId], promises: Promises) -> Vec<Violation> {
        let correct: BTreeSet<PeerId> = correct.iter().copied().collect();
        let mut found = self.repeats.clone();
        let nothing = Ranges::default();
        for (&origin, deliveries) in &self.delivered {
            let published = self.published.get(&origin).unwrap_or(&nothing);
            for (&process, delivered) in deliveries {
                let property = Property::NoCreation;
                let invented = published.first_missing(delivered);
                found.extend(invented.map(|seq| Violation { property, process, origin, seq }));
            }
            if promises.agreement {
                let owed =
                    union(deliveries.iter().filter(|(process, _)| correct.contains(process)));
                found.extend(self.lacking(Property::Agreement, origin, &owed, &correct));
            }
            if promises.uniform_agreement {
                let owed = union(deliveries.iter());
                found.extend(self.lacking(Property::UniformAgreement, origin, &owed, &correct));
            }
        }
        for (&origin, owed) in &self.published {
            if promises.validity && correct.contains(&origin) {
                found.extend(self.lacking(Property::Validity, origin, owed, &correct));
            }
        }
        found
    }

    fn lacking(
        &self,
        property: Property,
        origin: PeerId,
        owed: &Ranges,
        correct: &BTreeSet<PeerId>,
    ) -> Vec<Violation> {
        let nothing = Ranges::default();
        let lacks = |&process: &PeerId| {
            let delivered = self.delivered.get(&origin).and_then(|it| it.get(&process));
            let seq = delivered.unwrap_or(&nothing).first_missing(owed)?;
            Some(Violation { property, process, origin, seq })
        };
        correct.difference(&self.excused).filter_map(lacks).collect()
    }
}

fn union<'a>(deliveries: impl Iterator<Item = (&'a PeerId, &'a Ranges)>) -> Ranges {
    let mut all = Ranges::default();
    for range in deliveries.flat_map(|(_, delivered)| delivered.iter()) {
        all.insert(range);
    }
    all
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (property, deed) = match self.property {
            Property::NoDuplication => ("no duplication", "repeated"),
            Property::NoCreation => ("no creation", "invented"),
            Property::Validity => ("validity", "lacks"),
            Property::Agreement => ("agreement", "lacks"),
            Property::UniformAgreement => ("uniform agreement", "lacks"),
        };
        let (node, origin) = (node_of(self.process), node_of(self.origin));
        write!(f, "{property}: n{node} {deed} message {} of n{origin}", self.seq)
    }
}

#[cfg(test)]
mod tests {
    use super::Property::*;
    use super::*;

    /// What is broken after process 0 has published one message, and these have delivered it.
    fn broken(deliverers: &[PeerId], correct: &[PeerId]) -> BTreeSet<Property> {
        let mut history = History::default();
        history.published(0, 0);
        deliverers.iter().for_each(|&process| history.delivered(process, 0, 0..1));
        history.violations(correct, Promises::UNIFORM).iter().map(|it| it.property).collect()
    }

    #[test]
    fn each_property_is_told_from_the_others() {
        assert_eq!(broken(&[0, 1, 2], &[0, 1, 2]), [].into());
        assert_eq!(broken(&[], &[1, 2]), [].into());
        assert_eq!(broken(&[0, 1, 1], &[0, 1]), [NoDuplication].into());
        assert_eq!(broken(&[], &[0, 1]), [Validity].into());
        assert_eq!(broken(&[0], &[1, 2]), [UniformAgreement].into());
        assert_eq!(broken(&[1], &[1, 2]), [Agreement, UniformAgreement].into());
    }

    #[test]
    fn a_message_that_no_one_published_is_caught_under_any_promise() {
        let mut history = History::default();
        history.published(0, 0);
        history.delivered(1, 0, 0..2);
        let found = history.violations(&[], Promises::PROBABLE);
        let found: Vec<_> = found.iter().map(Violation::to_string).collect();
        assert_eq!(found, ["no creation: n1 invented message 1 of n0"]);
    }
}
