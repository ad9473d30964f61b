//! Answering pulls. Each answer is bounded in size and in work, whatever was asked.

use crate::Time;
use crate::store::entry::Entry;
use crate::store::stamp::Stamp;
use crate::store::table::Table;
use crate::store::table::tree::{MAX_DEPTH, Tree};
use crate::wire::store::{Piece, Pull, Span};

/// The most branches in a pull, spans in a pull, and versions in a span.
pub const MAX_BRANCHES: usize = 32;
pub const MAX_SPANS: usize = 32;
pub const MAX_HAVE: usize = 64;

/// What the entries in one frame may cost, unless there is only one.
pub const PIECE_BYTES: u64 = 256 << 10;

pub fn answer(pull: &Pull, table: &Table, now: Time) -> Piece {
    let tree = if pull.dormant { table.dormant() } else { table.active() };
    let children = pull.branches.iter().flat_map(|&branch| tree.children(branch));
    let mut piece = Piece {
        serial: pull.serial,
        checksum: tree.summary().checksum,
        sums: children.map(|child| child.checksum).collect(),
        ..Piece::default()
    };
    if pull.recent {
        let entries = table.recent().iter().flat_map(|&hash| tree.range(hash, hash));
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

pub fn is_within_limits(pull: &Pull) -> bool {
    pull.branches.len() <= MAX_BRANCHES
        && pull.branches.iter().all(|branch| branch.depth <= MAX_DEPTH)
        && pull.spans.len() <= MAX_SPANS
        && pull.spans.iter().all(|span| span.have.len() <= MAX_HAVE)
}

fn is_lacking(entry: &Entry, span: &Span, tree: &Tree) -> bool {
    let hash = entry.hash();
    // If two keys share a hash, the asker's newer version may belong to the other key.
    let is_only_key = || tree.range(hash, hash).count() == 1;
    let mut versions = span.have.iter().filter(|it| it.hash == hash).map(Stamp::of_version);
    !versions.any(|stamp| stamp == entry.stamp || (stamp > entry.stamp && is_only_key()))
}
