//! Sends a large batch once over a thin uplink, rather than once for each neighbour.
//!
//! If several copies of a batch crawl, either this node's own uplink is thin, or each peer's link
//! is. A *trial* tells which: all copies but the fastest are paused. If that one then carries
//! about as much as all did, they were sharing the uplink, so the others stay paused. Their peers get
//! the batch from the first one instead. Otherwise all go on, and there is a later trial.

use std::collections::BTreeMap;

use rumorwire_core::PeerId;
use rumorwire_core::wire::Head;

/// There is a trial only if the fastest copy has more than this many seconds to go.
const WORTH_SECONDS: usize = 3;
/// A trial's length in seconds. The first is not measured: the paused copies' buffers still drain.
const TRIAL_SECONDS: usize = 3;
/// For how many seconds after the fastest copy is out the others stay paused, while it spreads.
const GRACE_SECONDS: usize = 3;

/// How many bytes of one batch are left to send, for each peer.
pub(super) type Copies = BTreeMap<PeerId, usize>;

/// Watches one batch at a time.
///
/// Invariant: copies are paused only while one goes on, or for a few seconds after it has ended.
#[derive(Default)]
pub(super) struct Uplink(Option<Watch>);

struct Watch {
    head: Head,
    stage: Stage,
    /// The seconds that the stage has lasted, and what was left when its measuring began.
    seconds: usize,
    before: Copies,
}

#[derive(Clone, Copy)]
enum Stage {
    /// All copies go, and are measured for so many seconds.
    Together {
        seconds: usize,
    },
    /// The leader goes alone. It stays alone if it sends this many bytes a second.
    Trial {
        leader: PeerId,
        goal: usize,
        together_seconds: usize,
    },
    Alone {
        leader: PeerId,
    },
    Grace,
}

impl Uplink {
    /// Takes the batches that are being sent, once a second. Returns the one whose copies are to be
    /// paused, if any, and the peer that is spared.
    pub fn review(&mut self, mut open: Vec<(Head, Copies)>) -> Option<(Head, Option<PeerId>)> {
        let watched = self.0.take().and_then(|watch| {
            let at = open.iter().position(|(head, _)| *head == watch.head)?;
            watch.advance(open.swap_remove(at).1)
        });
        self.0 = watched.or_else(|| {
            let (head, before) = open.into_iter().find(|(_, copies)| copies.len() > 1)?;
            Some(Watch { head, stage: Stage::Together { seconds: 2 }, seconds: 0, before })
        });
        let Watch { head, stage, .. } = self.0.as_ref()?;
        match *stage {
            Stage::Together { .. } => None,
            Stage::Trial { leader, .. } | Stage::Alone { leader } => Some((*head, Some(leader))),
            Stage::Grace => Some((*head, None)),
        }
    }
}

impl Watch {
    fn advance(mut self, copies: Copies) -> Option<Self> {
        self.seconds += 1;
        let sent = |peer| Some(self.before.get(peer)?.saturating_sub(*copies.get(peer)?));
        let stage = match self.stage {
            Stage::Together { seconds } if self.seconds >= seconds => {
                let rates =
                    || copies.keys().filter_map(|peer| Some((sent(peer)? / seconds, *peer)));
                let (fastest, leader) = rates().max().filter(|_| copies.len() > 1)?;
                let total: usize = rates().map(|(rate, _)| rate).sum();
                if copies[&leader] <= WORTH_SECONDS * fastest {
                    return None;
                }
                // Of two equal copies on separate links it has half, and on a shared one all.
                // One that has most of it anyway must at least speed up.
                let goal = (total / 3 * 2).max(fastest / 8 * 9);
                Stage::Trial { leader, goal, together_seconds: seconds }
            }
            Stage::Trial { leader, .. } | Stage::Alone { leader }
                if !copies.contains_key(&leader) =>
            {
                Stage::Grace
            }
            Stage::Trial { .. } if self.seconds == 1 => {
                return Some(Self { before: copies, ..self });
            }
            Stage::Trial { leader, goal, together_seconds } if self.seconds >= TRIAL_SECONDS => {
                let is_shared = sent(&leader)? / (TRIAL_SECONDS - 1) > goal;
                if is_shared {
                    Stage::Alone { leader }
                } else {
                    Stage::Together { seconds: 3 * together_seconds }
                }
            }
            // A leader that stalls must not keep the others waiting.
            Stage::Alone { leader } if self.seconds >= TRIAL_SECONDS => {
                sent(&leader).filter(|&bytes| bytes > 0).map(|_| Stage::Alone { leader })?
            }
            Stage::Grace if self.seconds >= GRACE_SECONDS => return None,
            _ => return Some(self),
        };
        Some(Self { stage, seconds: 0, before: copies, ..self })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends 4 MB to three peers, which take at most these bytes a second and all share
    /// `uplink`. Returns the second in which each is done, and the bytes sent by the
    /// time of the first.
    fn send(uplink: usize, each: [usize; 3]) -> (Vec<usize>, usize) {
        let mut copies = Copies::from([1, 2, 3].map(|peer| (peer, 4_000_000)));
        let (mut watcher, mut done, mut sent) = (Uplink::default(), Vec::new(), 0);
        for second in 1..1000 {
            let paused = watcher.review(vec![(Head::default(), copies.clone())]);
            let goes = |peer: &PeerId| paused.is_none_or(|(_, spared)| spared == Some(*peer));
            let share = uplink / copies.keys().filter(|it| goes(it)).count().max(1);
            for (&peer, rest) in copies.iter_mut().filter(|(peer, _)| goes(peer)) {
                let rate = share.min(each[peer as usize - 1]);
                *rest = rest.saturating_sub(rate);
                sent += if done.is_empty() { rate } else { 0 };
            }
            copies.retain(|_, rest| *rest > 0);
            done.resize(3 - copies.len(), second);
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
        let (done, _) = send(usize::MAX, [400_000, 50_000, 50_000]);
        assert!(done.len() == 3 && done[2] <= 90, "{done:?}");
    }
}
