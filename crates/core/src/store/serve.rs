//! Answering pulls. Each answer is bounded in size and in work, whatever was asked.

use super::Store;
use super::entry::Entry;
use super::tree::{MAX_DEPTH, Tree};
use crate::wire::store::{Piece, Pull, Span, Step};
use crate::{Context, PeerId, Time};

/// The most branches in a pull, spans in a pull, and versions in a span.
pub(super) const MAX_BRANCHES: usize = 32;
pub(super) const MAX_SPANS: usize = 32;
pub(super) const MAX_HAVE: usize = 64;

/// What the entries in one frame may cost, unless there is only one.
pub(super) const PIECE_BYTES: u64 = 256 << 10;
/// The most pulls that wait for room on their links.
const MAX_PARKED: usize = 64;

impl Store {
    pub(super) fn on_pull(&mut self, from: PeerId, pull: Pull, cx: &mut Context) {
        self.parked.retain(|(peer, _)| *peer != from);
        if !is_within_limits(&pull) {
            return;
        }
        if cx.has_room(from) {
            let piece = self.answer(&pull, cx.now);
            self.send(from, Step::Piece(piece), cx);
        } else if self.parked.len() < MAX_PARKED {
            self.parked.push((from, pull));
        }
    }

    pub(super) fn serve_parked(&mut self, peer: PeerId, cx: &mut Context) {
        if let Some(index) = self.parked.iter().position(|(parked, _)| *parked == peer) {
            let (_, pull) = self.parked.swap_remove(index);
            self.on_pull(peer, pull, cx);
        }
    }

    fn answer(&self, pull: &Pull, now: Time) -> Piece {
        let tree = if pull.dormant { &self.table.dormant } else { &self.table.active };
        let children = pull.branches.iter().flat_map(|&branch| tree.children(branch));
        let mut piece = Piece {
            serial: pull.serial,
            checksum: tree.summary().checksum,
            sums: children.map(|child| child.checksum).collect(),
            ..Piece::default()
        };
        if pull.recent {
            let entries = self.table.recent.iter().flat_map(|&hash| tree.range(hash, hash));
            piece.recent = entries.map(|entry| entry.version()).collect();
        }
        let mut bytes = 0;
        for span in &pull.spans {
            for entry in tree.range(span.first, span.last).filter(|it| is_lacking(it, span, tree)) {
                bytes += entry.cost();
                if bytes > PIECE_BYTES && !piece.records.is_empty() {
                    return Piece { resume_at: entry.hash(), ..piece };
                }
                piece.records.push(entry.to_record(now));
            }
            piece.spans_done += 1;
        }
        piece
    }
}

fn is_within_limits(pull: &Pull) -> bool {
    pull.branches.len() <= MAX_BRANCHES
        && pull.branches.iter().all(|branch| branch.depth <= MAX_DEPTH)
        && pull.spans.len() <= MAX_SPANS
        && pull.spans.iter().all(|span| span.have.len() <= MAX_HAVE)
}

fn is_lacking(entry: &Entry, span: &Span, tree: &Tree) -> bool {
    let hash = entry.hash();
    // Should two keys ever share a hash, a newer version may well be the other's.
    let is_only_key = || tree.range(hash, hash).count() == 1;
    let mut versions = span.have.iter().filter(|it| it.hash == hash).map(|it| it.stamp());
    !versions.any(|stamp| stamp == entry.stamp || (stamp > entry.stamp && is_only_key()))
}
