//! The streams as the history from which subscribers [resume](crate::resume).

use std::cmp::Reverse;
use std::time::Duration;

use super::log::Log;
use super::streams::Streams;
use crate::protocol::Span;
use crate::wire::resume::{Recall, Recalled};
use crate::{Channel, PeerId, Time};

/// A new node is sent this much of the messages from before its start, and none that is older. So
/// the latest history outlives a deploy that replaces every node within seconds.
const LEGACY_BYTES: u64 = 1 << 20;
const LEGACY_TIME: Duration = Duration::from_secs(30);

pub(super) fn list<'a>(
    all: &'a Streams,
    lane: Channel,
    since_ms: u64,
    to: &mut Vec<(Span, &'a str)>,
) {
    let active = all.logs().map(|(log, _)| (log.origin(), log.watermark(), log.latest()));
    let retired = all.retired().iter().map(|it| (it.origin, it.end, (&*it.name, it.time_ms)));
    for (origin, end, (name, time_ms)) in active.chain(retired) {
        if time_ms > since_ms {
            to.push((Span { lane, origin, seqs: 0..end.seq, time_ms }, name));
        }
    }
}

pub(super) fn recall(all: &Streams, wanted: Recall) -> Option<Recalled> {
    let retired = || all.retired().get(wanted.origin).map(|it| Log::new(it.clone()).recall(wanted));
    all.log(wanted.origin).map(|log| log.recall(wanted)).or_else(retired)
}

pub(super) fn lags(all: &Streams) -> Vec<(PeerId, u64, u64)> {
    let lag = |(log, highest): (&Log, Option<u64>)| {
        highest.filter(|&it| it > log.offset()).map(|it| (log.origin(), log.offset(), it))
    };
    all.logs().filter_map(lag).collect()
}

/// From when on a node that started at `start` is sent the messages that subscribers can resume.
pub(super) fn legacy_start(all: &Streams, start: Time) -> Time {
    let mut newest: Vec<(Reverse<Time>, u64)> = Vec::new();
    for (log, _) in all.logs().filter(|(log, _)| log.latest().1 > 0) {
        let (older, mut bytes) = (log.batches().partition_point(|held| held.born < start), 0);
        for held in log.batches().range(..older).rev() {
            if start - held.born > LEGACY_TIME || bytes > LEGACY_BYTES {
                break;
            }
            bytes += held.batch.cost();
            newest.push((Reverse(held.born), held.batch.cost()));
        }
    }
    newest.sort_unstable();
    let mut bytes = 0;
    let fitting = newest.into_iter().take_while(|&(_, cost)| {
        bytes += cost;
        bytes <= LEGACY_BYTES
    });
    fitting.last().map_or(start, |(Reverse(born), _)| born)
}
