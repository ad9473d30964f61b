//! Digests: how a node says what it has, so that a peer can work out what the node lacks.

use std::collections::BTreeMap;

use super::Site;
use crate::PeerId;
use crate::broadcast::held::Held;
use crate::broadcast::ranges::Ranges;
use crate::broadcast::seen::{MAX_HOLES, MAX_ORIGINS, Seen};
use crate::wire::epidemic::{Digest, Have};

/// What a peer is known to have.
#[derive(Clone, Debug, Default)]
pub struct Known(BTreeMap<PeerId, Ranges>);

impl Digest {
    /// A digest of exactly the messages in `seen`, in as few numbers as possible.
    pub fn exact(seen: &Seen) -> Self {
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
    pub fn lacks<'a>(&self, site: &'a Site) -> impl Iterator<Item = &'a Held> {
        site.seen.streams().flat_map(move |(origin, _)| {
            let seqs = self.0.get(&origin);
            let later = site.archive.after(origin, self.watermark(origin));
            later.filter(move |held| !seqs.is_some_and(|seqs| seqs.contains(held.batch.seq)))
        })
    }
}
