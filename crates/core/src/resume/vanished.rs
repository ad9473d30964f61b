//! The moments at which routed messages may have vanished, because the last node that knew of them
//! went away. Nodes tell each other of these, since a subscriber may have been out of reach then.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use crate::wire::resume::Vanishing;
use crate::{Channel, Context, PeerId, Time};

/// How many are kept for each lane. The latest is enough, unless its witness turns out to be alive.
const PER_LANE: usize = 2;
const MOST: usize = 128;
/// How long this node's roster may lag behind that of a peer which reports a witness as gone.
const ROSTER_LAG: Duration = Duration::from_secs(10);

/// Invariant: `certain` is sorted with the latest first, and none of its witnesses is listed as live.
#[derive(Default)]
pub(super) struct Vanished {
    certain: Vec<Vanishing>,
    /// Those whose witness is listed as live here, each with the time when it was reported. A
    /// partition may have misled the reporter.
    doubted: Vec<(Vanishing, Time)>,
    /// For each lane, the latest time that the engine has yet to hear of.
    news: BTreeMap<Channel, u64>,
}

impl Vanished {
    pub fn all(&self) -> &[Vanishing] {
        &self.certain
    }

    pub fn add(&mut self, reported: impl IntoIterator<Item = Vanishing>, cx: &Context) {
        for new in reported.into_iter().take(MOST) {
            let is_known = self.doubted.iter().any(|(known, _)| is_same(known, &new));
            if !is_known && self.doubted.len() < MOST {
                self.doubted.push((new, cx.now));
            }
        }
        self.review(cx);
    }

    /// Accepts the reports whose witness is gone, and drops those that have been doubted for long.
    pub fn review(&mut self, cx: &Context) {
        for (report, since) in std::mem::take(&mut self.doubted) {
            if !cx.members.is_some_and(|members| members.is_live(report.witness)) {
                self.accept(report);
            } else if cx.now - since < ROSTER_LAG {
                self.doubted.push((report, since));
            }
        }
    }

    /// A witness was only out of reach.
    pub fn on_alive(&mut self, witness: PeerId) {
        self.certain.retain(|it| it.witness != witness);
    }

    pub fn take_news(&mut self) -> BTreeMap<Channel, u64> {
        std::mem::take(&mut self.news)
    }

    fn accept(&mut self, new: Vanishing) {
        if self.certain.iter().any(|known| is_same(known, &new)) {
            return;
        }
        self.certain.push(new);
        self.certain.sort_by_key(|it| Reverse(it.time_ms));
        let mut of_lane = 0;
        self.certain.retain(|it| {
            of_lane += usize::from(it.lane == new.lane);
            it.lane != new.lane || of_lane <= PER_LANE
        });
        self.certain.truncate(MOST);
        if self.certain.iter().find(|it| it.lane == new.lane) == Some(&new) {
            self.news.insert(Channel(new.lane), new.time_ms);
        }
    }
}

fn is_same(one: &Vanishing, other: &Vanishing) -> bool {
    (one.lane, one.witness) == (other.lane, other.witness)
}
