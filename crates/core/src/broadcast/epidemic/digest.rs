//! How a site says what it has, so that a peer can work out what it lacks.

use std::collections::BTreeMap;

use super::Site;
use crate::broadcast::held::Held;
use crate::broadcast::seen::{MAX_HOLES, MAX_ORIGINS, Seen};
use crate::{PeerId, Ranges};

/// What the sender has. It asks for the rest.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Digest {
    /// An entry for each origin.
    #[prost(message, repeated, tag = "1")]
    pub streams: Vec<Have>,
    /// Whether the receiver should answer with its own.
    #[prost(bool, tag = "2")]
    pub reply: bool,
    /// Unless 0, the receiver should keep this digest under this number, as deltas will follow.
    #[prost(uint64, tag = "3")]
    pub version: u64,
    /// Unless 0, it lists only what has changed since that version.
    #[prost(uint64, tag = "4")]
    pub since: u64,
}

/// What a site has of one origin.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Have {
    /// The origin.
    #[prost(fixed64, tag = "1")]
    pub origin: PeerId,
    /// It needs no message before this one.
    #[prost(uint64, tag = "2")]
    pub watermark: u64,
    /// Later runs of messages: the number of the first and that after the last, in turn.
    #[prost(uint64, repeated, tag = "3")]
    pub runs: Vec<u64>,
}

/// What a peer is known to have.
#[derive(Clone, Debug, Default)]
pub struct Known(BTreeMap<PeerId, Ranges>);

impl Digest {
    /// All that a site has seen, holes and all, in as few numbers as will say it.
    pub(in crate::broadcast) fn exact(seen: &Seen) -> Self {
        let streams = seen.streams().map(|(origin, stream)| {
            let runs = stream.seqs.iter().filter(|run| run.start > 0);
            let runs = runs.flat_map(|run| [run.start, run.end]).collect();
            Have { origin, watermark: stream.seqs.watermark(), runs }
        });
        Self { streams: streams.collect(), ..Self::default() }
    }
}

impl Known {
    pub fn of(digest: &Digest) -> Self {
        let mut known = Self::default();
        known.update(digest);
        known
    }

    pub fn update(&mut self, digest: &Digest) {
        for have in digest.streams.iter().take(MAX_ORIGINS) {
            let mut seqs = Ranges::default();
            seqs.insert(0..have.watermark);
            for run in have.runs.chunks_exact(2) {
                if run[1] > seqs.frontier() && seqs.holes() < MAX_HOLES {
                    seqs.insert(run[0]..run[1]);
                }
            }
            self.0.insert(have.origin, seqs);
        }
    }

    /// How many origins it lists.
    pub fn origins(&self) -> usize {
        self.0.len()
    }

    /// The origin's first message that the peer lacks.
    pub fn watermark(&self, origin: PeerId) -> u64 {
        self.0.get(&origin).map_or(0, Ranges::watermark)
    }

    /// The batches in the site's archive that the peer lacks, each origin's in order.
    pub(in crate::broadcast) fn lacks<'a>(&self, site: &'a Site) -> impl Iterator<Item = &'a Held> {
        site.seen.streams().flat_map(move |(origin, _)| {
            let seqs = self.0.get(&origin);
            let later = site.archive.after(origin, self.watermark(origin));
            later.filter(move |held| !seqs.is_some_and(|seqs| seqs.contains(held.batch.seq)))
        })
    }
}
