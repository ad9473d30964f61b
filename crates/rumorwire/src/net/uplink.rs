//! Sends a large batch once over a thin uplink, rather than once for each neighbour.
//!
//! If several copies of a batch crawl, either this node's own uplink is thin, or each peer's link
//! is. A *trial* tells which: all copies but the fastest are paused. If the peers together then
//! receive about as much as before, they were sharing the uplink. The others stay paused, and their
//! peers get the batch from the first one instead. Otherwise all go on, and there is a later trial.

use std::collections::BTreeMap;
use std::time::Duration;

use rumorwire_core::wire::Head;
use rumorwire_core::{PeerId, Time};

/// How long all copies go together before the first trial. Before each later one, it is longer.
const FIRST_TOGETHER: Duration = Duration::from_millis(1500);
/// There is a trial only if the fastest copy has more than this many seconds to go.
const WORTH_SECONDS: f64 = 3.0;
/// A trial is not measured at first, while the paused copies' buffers drain.
const DRAINING: Duration = Duration::from_millis(900);
const TRIAL: Duration = Duration::from_millis(1900);
/// The share of the earlier rate that a trial must keep. Two equal, separate links keep a half.
const KEPT_SHARE: f64 = 0.65;
/// A leader that stalls for this long does not keep the others waiting.
const STALL: Duration = Duration::from_secs(5);
/// How long the others stay paused after the leader's last piece has left, while the batch spreads.
const GRACE: Duration = Duration::from_secs(3);

/// One copy of a batch, on its way to one peer. The sizes are in bytes.
#[derive(Clone, Copy)]
pub(super) struct Transfer {
    pub began: Time,
    pub received: usize,
    pub total: usize,
}

pub(super) type Copies = BTreeMap<PeerId, Transfer>;

/// Watches one batch at a time.
///
/// Invariant: copies are paused only while one goes on, or for a few seconds after it has ended.
#[derive(Default)]
pub(super) struct Uplink(Option<Watch>);

struct Watch {
    head: Head,
    stage: Stage,
    /// When the stage began, and how far the copies had come by then.
    since: Time,
    before: Copies,
    /// How long the copies go together before a trial.
    together: Duration,
}

/// The rates are those of all copies together before the trial, in bytes a second.
#[derive(Clone, Copy)]
enum Stage {
    Together,
    Draining { leader: PeerId, rate: f64 },
    Trial { leader: PeerId, rate: f64 },
    Alone { leader: PeerId },
    Grace,
}

impl Uplink {
    /// Takes the batches that are being sent, once a second. Returns the one whose copies are to be
    /// paused, if any, and the peer that is spared.
    pub fn review(
        &mut self,
        mut open: Vec<(Head, Copies)>,
        now: Time,
    ) -> Option<(Head, Option<PeerId>)> {
        let watched = self.0.take().and_then(|watch| {
            let at = open.iter().position(|(head, _)| *head == watch.head)?;
            watch.advance(open.swap_remove(at).1, now)
        });
        self.0 = watched.or_else(|| {
            let (head, copies) = open.into_iter().find(|(_, copies)| copies.len() > 1)?;
            let (since, before) = (copies.values().map(|it| it.began).min()?, Copies::new());
            Some(Watch { head, stage: Stage::Together, since, before, together: FIRST_TOGETHER })
        });
        let Watch { head, stage, .. } = self.0.as_ref()?;
        (!matches!(stage, Stage::Together)).then_some((*head, stage.leader()))
    }
}

impl Watch {
    fn advance(mut self, copies: Copies, now: Time) -> Option<Self> {
        let elapsed = now - self.since;
        let rate_of = |peer: &PeerId| {
            let before = self.before.get(peer).map_or(0, |it| it.received);
            copies[peer].received.saturating_sub(before) as f64 / elapsed.as_secs_f64()
        };
        let rate_of_all = || copies.keys().map(rate_of).sum::<f64>();
        let stage = match self.stage {
            stage if stage.leader().is_some_and(|it| !copies.contains_key(&it)) => Stage::Grace,
            Stage::Together if copies.len() < 2 => return None,
            Stage::Together if elapsed >= self.together => {
                let (&leader, copy) = copies.iter().max_by_key(|(_, copy)| copy.received)?;
                let rest = (copy.total - copy.received) as f64;
                if copy.received == 0 || rest <= WORTH_SECONDS * rate_of(&leader) {
                    return Some(self);
                }
                Stage::Draining { leader, rate: rate_of_all() }
            }
            Stage::Draining { leader, rate } if elapsed >= DRAINING => {
                Stage::Trial { leader, rate }
            }
            Stage::Trial { leader, rate } if elapsed >= TRIAL => {
                if rate_of_all() >= KEPT_SHARE * rate {
                    Stage::Alone { leader }
                } else {
                    self.together *= 3;
                    Stage::Together
                }
            }
            Stage::Alone { leader } if elapsed >= STALL => {
                if rate_of(&leader) > 0.0 {
                    self.stage
                } else {
                    Stage::Together
                }
            }
            Stage::Grace if elapsed >= GRACE => Stage::Together,
            _ => return Some(self),
        };
        Some(Self { stage, since: now, before: copies, ..self })
    }
}

impl Stage {
    /// The peer whose copy goes on while the others are paused.
    fn leader(self) -> Option<PeerId> {
        match self {
            Self::Draining { leader, .. } | Self::Trial { leader, .. } | Self::Alone { leader } => {
                Some(leader)
            }
            Self::Together | Self::Grace => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends 4 MB to three peers, which take at most these bytes a second and all share `uplink`.
    /// Returns the second in which each is done, and the bytes sent by the time of the first.
    fn send(uplink: usize, each: [usize; 3]) -> (Vec<u64>, usize) {
        let copy = Transfer { began: Time::ZERO, received: 0, total: 4_000_000 };
        let mut copies = Copies::from([0, 1, 2].map(|peer| (peer, copy)));
        let (mut watcher, mut done, mut sent) = (Uplink::default(), Vec::new(), 0);
        for second in 0..1000 {
            let now = Time::ZERO + Duration::from_secs(second);
            let paused = watcher.review(vec![(Head::default(), copies.clone())], now);
            let goes = |peer: &PeerId| paused.is_none_or(|(_, spared)| spared == Some(*peer));
            let share = uplink / copies.keys().filter(|it| goes(it)).count().max(1);
            for (&peer, copy) in copies.iter_mut().filter(|(peer, _)| goes(peer)) {
                let rate = share.min(each[peer as usize]);
                copy.received += rate;
                sent += if done.is_empty() { rate } else { 0 };
            }
            copies.retain(|_, copy| copy.received < copy.total);
            done.resize(3 - copies.len(), second + 1);
        }
        (done, sent)
    }

    #[test]
    fn over_a_thin_uplink_one_copy_goes_first_and_none_is_forgotten() {
        let (done, sent) = send(125_000, [usize::MAX; 3]);
        assert!(done[0] <= 35 && sent < 4_400_000, "{done:?}, {sent} bytes");
        assert!(done.len() == 3 && done[2] < 110, "{done:?}");
    }

    #[test]
    fn peers_with_thin_links_of_their_own_are_served_side_by_side() {
        let (done, _) = send(usize::MAX, [125_000; 3]);
        assert!(done.len() == 3 && done[2] <= 42, "{done:?}");
    }

    #[test]
    fn a_much_faster_peer_delays_the_others_only_by_its_own_time_and_the_trials() {
        let (done, _) = send(usize::MAX, [400_000, 50_000, 50_000]);
        assert!(done.len() == 3 && done[2] <= 80 + done[0] + 15, "{done:?}");
    }
}
