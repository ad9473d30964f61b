//! Gossiped heartbeat counters (van Renesse, Minsky and Hayden, 1998). Each node decides for
//! itself: a member whose counter has not risen for T_fail is failed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IteratorRandom;

use super::Detector;
use crate::protocol::params::{Built, Params, SettingsError};
use crate::roster::Ledger;
use crate::wire::Message;
use crate::wire::roster::{Heartbeats, Record, Status};
use crate::{Context, Event, PeerId, Time, Timer};

const SECOND: Duration = Duration::from_secs(1);
/// After this many seconds without a recovery broadcast, a node is sure to make one.
const RECOVERY_SECONDS: u32 = 20;
/// How many of the members presumed failed one recovery broadcast goes to.
const RECOVERY_TARGETS: usize = 16;

#[derive(Default)]
struct Heartbeat {
    t_gossip: Duration,
    t_fail: Option<Duration>,
    t_cleanup: Option<Duration>,
    counter: u64,
    /// Each other member's counter, and when it last rose.
    table: BTreeMap<PeerId, (u64, Time)>,
    last_gossip: Time,
    last_recovery: Time,
    /// The cached [`recovery_exponent`], and the size of cluster that it is for.
    exponent: (f64, usize),
}

pub(crate) fn factory(params: &mut Params) -> Built<dyn Detector> {
    let t_gossip = params.duration("period")?.unwrap_or(SECOND);
    let (t_fail, t_cleanup) = (params.duration("t_fail")?, params.duration("t_cleanup")?);
    if t_fail.is_some_and(|t_fail| t_fail <= t_gossip) {
        return Err(SettingsError("`t_fail` must be longer than `period`".into()));
    }
    if t_cleanup.is_some() && t_fail.is_none_or(|t_fail| Some(t_fail) >= t_cleanup) {
        return Err(SettingsError("`t_cleanup` needs a `t_fail` that is shorter".into()));
    }
    Ok(Arc::new(move || Box::new(Heartbeat { t_gossip, t_fail, t_cleanup, ..Default::default() })))
}

/// The `a` for which, if each of `members` broadcasts with probability (t/20)^a each second, the
/// first broadcast comes after 10 s on average.
fn recovery_exponent(members: usize) -> f64 {
    let mean_wait = |exponent: f64| {
        let (mut none_yet, mut mean) = (1.0, 0.0);
        for second in 0..RECOVERY_SECONDS {
            none_yet *= (1.0 - recovery_chance(second.into(), exponent)).powf(members as f64);
            mean += none_yet;
        }
        mean
    };
    let (mut low, mut high) = (0.5, 40.0);
    while high - low > 0.001 {
        let middle = (low + high) / 2.0;
        *(if mean_wait(middle) < 10.0 { &mut low } else { &mut high }) = middle;
    }
    low
}

fn recovery_chance(seconds: f64, exponent: f64) -> f64 {
    (seconds / f64::from(RECOVERY_SECONDS)).min(1.0).powf(exponent)
}

impl Heartbeat {
    /// By default T_fail grows with the logarithm of the cluster's size, as gossip's delay does.
    fn t_fail(&self) -> Duration {
        let rounds = 14 + 2 * (self.table.len() + 1).ilog2();
        self.t_fail.unwrap_or(self.t_gossip * rounds)
    }

    fn gossip(&mut self, ledger: &mut Ledger, cx: &mut Context) {
        let (now, t_fail) = (cx.now, self.t_fail());
        let t_cleanup = self.t_cleanup.unwrap_or(2 * t_fail);
        // While this node was stalled it could hear no one.
        let stall = now - (self.last_gossip + self.t_gossip);
        self.last_gossip = now;
        for (&member, (_, rose)) in &mut self.table {
            *rose = (*rose + stall).min(now);
            if now - *rose >= t_fail && is_live(ledger, member) {
                ledger.set_locally(member, Status::Failed, cx);
            }
        }
        // A counter is kept until T_cleanup, so that an old copy in gossip does not pass for news.
        self.table.retain(|_, (_, rose)| now - *rose < t_cleanup);

        self.counter += 1;
        let alive = self.table.keys().filter(|&&member| is_live(ledger, member));
        if let Some(&partner) = alive.choose(cx.rng()) {
            cx.send(partner, self.heartbeats(false, ledger, cx));
        }
    }

    /// Sometimes sends the paper's recovery broadcast, which heals partitions. In place of a
    /// network broadcast, it floods the overlay, dials the seeds, and sends to some failed members.
    fn maybe_recover(&mut self, ledger: &Ledger, cx: &mut Context) {
        let members = self.table.len() + 1;
        if self.exponent.1 != members {
            self.exponent = (recovery_exponent(members), members);
        }
        let chance = recovery_chance((cx.now - self.last_recovery).as_secs_f64(), self.exponent.0);
        if !cx.rng().random_bool(chance) {
            return;
        }
        self.last_recovery = cx.now;
        let message = self.heartbeats(true, ledger, cx);
        cx.flood(cx.me, &message);
        cx.emit(Event::DialSeeds);
        let failed = ledger.members().listing().filter(|it| it.status() == Status::Failed);
        for member in failed.sample(cx.rng(), RECOVERY_TARGETS) {
            cx.send(member.id, message.clone());
        }
    }

    fn heartbeats(&self, recovery: bool, ledger: &Ledger, cx: &Context) -> Message {
        let alive = self.table.iter().filter(|(member, _)| is_live(ledger, **member));
        let entries = alive.map(|(&member, &(counter, _))| (member, counter));
        let (members, counters) = entries.chain([(cx.me, self.counter)]).unzip();
        Message::Heartbeats(Heartbeats { members, counters, recovery })
    }

    fn merge(&mut self, heard: &Heartbeats, ledger: &mut Ledger, cx: &mut Context) {
        for (&member, &counter) in heard.members.iter().zip(&heard.counters) {
            let status = ledger.members().get(member).map_or(Status::Left, Record::status);
            let has_risen = self.table.get(&member).is_none_or(|&(known, _)| counter > known);
            if member != cx.me && status != Status::Left && has_risen {
                // A new node can bring back an old counter after T_cleanup. So a forgotten counter
                // must rise once more, or two nodes could revive a dead member in turn for ever.
                let was_known = self.table.insert(member, (counter, cx.now)).is_some();
                if status != Status::Alive && was_known {
                    ledger.set_locally(member, Status::Alive, cx);
                }
            }
        }
    }
}

impl Detector for Heartbeat {
    fn trusts_others(&self) -> bool {
        false
    }

    fn detection_time(&self) -> Duration {
        self.t_fail()
    }

    fn start(&mut self, cx: &mut Context) {
        (self.last_gossip, self.last_recovery) = (cx.now, cx.now);
        let phase = cx.jitter(self.t_gossip * 3 / 4);
        cx.set_timer(Timer::Cycle, phase);
        cx.set_timer(Timer::Retry, SECOND);
    }

    fn on_message(
        &mut self,
        from: PeerId,
        message: Message,
        ledger: &mut Ledger,
        cx: &mut Context,
    ) {
        let Message::Heartbeats(heard) = &message else { return };
        self.merge(heard, ledger, cx);
        // A recovery broadcast this soon after another is taken for a copy, and is not passed on.
        if heard.recovery && cx.now - self.last_recovery > 2 * SECOND {
            self.last_recovery = cx.now;
            cx.flood(from, &message);
        }
    }

    fn on_timer(&mut self, timer: Timer, ledger: &mut Ledger, cx: &mut Context) {
        if timer == Timer::Cycle {
            self.gossip(ledger, cx);
            cx.set_timer(Timer::Cycle, self.t_gossip);
        } else {
            self.maybe_recover(ledger, cx);
            cx.set_timer(Timer::Retry, SECOND);
        }
    }

    fn on_change(&mut self, member: PeerId, ledger: &mut Ledger, cx: &mut Context) {
        if member != cx.me && is_live(ledger, member) {
            self.table.entry(member).or_insert((0, cx.now)).1 = cx.now;
        }
    }
}

fn is_live(ledger: &Ledger, member: PeerId) -> bool {
    ledger.members().get(member).is_some_and(Record::is_live)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_recovery_exponent_is_the_papers() {
        for (members, exponent) in [(10, 4.76), (100, 7.54), (1000, 10.43)] {
            let found = super::recovery_exponent(members);
            assert!((found - exponent).abs() < 0.01, "{members}: {found}");
        }
    }
}
