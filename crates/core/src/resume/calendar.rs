//! The cluster's time, and the cutoff: the time up to which this node has every message.
//!
//! The time starts at the wall clock, runs at the monotonic clock's pace, and jumps forward to that
//! of any neighbour that is ahead. So all nodes agree on it, whatever their wall clocks say.
//!
//! The cutoff follows some seconds behind. It stands still whenever a message could be later than
//! that: while a member is out of reach, a node lags, or this node was stalled.

use std::collections::BTreeMap;
use std::time::Duration;

use super::cursor::{Circumstances, MAX_ABSENT, MAX_STREAMS};
use super::vanished::Vanished;
use crate::protocol::Members;
use crate::wire::Message;
use crate::wire::resume::{Clock, Vanishing};
use crate::wire::roster::Record;
use crate::{Channel, Context, Features, Loss, PeerChange, PeerId, Protocol, Service, Time, Timer};

const TICK: Duration = Duration::from_secs(1);
/// Every so many ticks, the node checks that it has got what its neighbours had at the last check.
const TICKS_PER_CHECK: u64 = 5;
/// Every so many ticks, it tells one neighbour the time, which corrects the clocks' drift.
const TICKS_PER_CLOCK: u64 = 30;
/// How far the cutoff stays behind, beyond the time that the detector needs to notice a partition.
const SETTLING: Duration = Duration::from_secs(15);
/// Two nodes' times may differ by this much without either having jumped.
pub(crate) const SLACK_MS: u64 = 1000;
/// How many failed members are dialled in one tick, to see whether their processes are gone.
const DIALS_PER_TICK: usize = 32;

/// Invariant: neither the time nor the cutoff ever goes back.
#[derive(Default)]
pub(crate) struct Calendar {
    /// The cluster's time at one moment of this node's clock.
    anchor: (u64, Time),
    cutoff_ms: u64,
    /// Some members that went missing before the cutoff, or soon after it.
    absent: Vec<PeerId>,
    eldest: PeerId,
    off_until_ms: u64,
    lagged_ms: u64,
    vanished: Vanished,
    /// The sum of the time's jumps that other nodes may not have heard of yet.
    jumped_ms: u64,
    /// The latest moment at which the node did not know its cluster, and that of any other trouble.
    unjoined: Time,
    troubled: Time,
    last_tick: Time,
    ticks: u64,
    missing: BTreeMap<PeerId, Missing>,
    has_heard: bool,
    must_redate: bool,
}

/// A member that is out of reach.
#[derive(Clone, Copy)]
struct Missing {
    since: Time,
    is_dialled: bool,
    /// Whether it refused the dial.
    is_gone: bool,
}

/// What the engine tells the calendar at each tick.
pub(crate) struct Report {
    pub knows_cluster: bool,
    /// How long the detector takes to notice that a member is out of reach.
    pub detection_time: Duration,
    /// Whether the node still lacks something that a neighbour had at the last check.
    pub is_lagging: bool,
    /// How many streams have moved since the cutoff.
    pub streams: usize,
}

impl Calendar {
    /// The cluster's time, which is never 0.
    pub fn now_ms(&self, now: Time) -> u64 {
        self.anchor.0.saturating_add(millis(now - self.anchor.1)).max(1)
    }

    pub fn cutoff_ms(&self) -> u64 {
        self.cutoff_ms
    }

    /// A time before that of any message that is published from now on, on any node.
    pub fn before_now_ms(&self, now: Time) -> u64 {
        let lag_ms = SLACK_MS.saturating_add(self.jumped_ms);
        self.now_ms(now).saturating_sub(lag_ms).max(self.cutoff_ms)
    }

    /// The circumstances of a cursor that is made now.
    pub fn circumstances(&self, members: Option<&Members>, now: Time) -> Circumstances {
        // Until the first ticks, the roster may have changed since `eldest` was chosen.
        let is_young = self.ticks < TICKS_PER_CHECK;
        let eldest = members.filter(|_| is_young).and_then(eldest).unwrap_or(self.eldest);
        Circumstances { as_of_ms: self.now_ms(now), eldest, absent: self.absent.clone() }
    }

    /// Whether a member of an older release has been live since this time. Its messages, and those
    /// that it relays, carry no time.
    pub fn was_off_since(&self, time_ms: u64) -> bool {
        time_ms <= self.off_until_ms
    }

    /// The last nodes that knew of some of a routed lane's messages have gone.
    pub fn note_vanished(&mut self, lane: Channel, witnesses: &[PeerId], cx: &Context) {
        let time_ms = self.now_ms(cx.now);
        let report = |&witness| Vanishing { lane: lane.0, witness, time_ms };
        self.vanished.add(witnesses.iter().map(report), cx);
    }

    /// The lanes of which messages have newly turned out to have vanished, and how long ago.
    pub fn take_vanished(&mut self, now: Time) -> Vec<(Channel, Duration)> {
        let news = self.vanished.take_news();
        let ago = |time_ms| Duration::from_millis(self.now_ms(now).saturating_sub(time_ms));
        news.into_iter().map(|(lane, time_ms)| (lane, ago(time_ms))).collect()
    }

    /// Whether routed messages may have vanished since this time.
    pub fn has_vanished_since(&self, time_ms: u64) -> bool {
        self.vanished.all().iter().any(|it| time_ms <= it.time_ms)
    }

    /// Whether the next tick wants to know if the node lags.
    pub fn is_check_due(&self) -> bool {
        self.ticks.is_multiple_of(TICKS_PER_CHECK)
    }

    /// True once, if the node's messages so far must get the present time before they go out. They
    /// have waited for the node to join, or its clock was slow.
    pub fn take_redate(&mut self) -> bool {
        std::mem::take(&mut self.must_redate)
    }

    /// Moves the time forward to `time_ms`, and returns whether that is a jump. All must hear of one.
    pub fn follow(&mut self, time_ms: u64, cx: &mut Context) -> bool {
        let ahead_ms = time_ms.saturating_sub(self.now_ms(cx.now));
        if ahead_ms > 0 {
            self.anchor = (time_ms, cx.now);
        }
        let has_jumped = ahead_ms > SLACK_MS / 4;
        if has_jumped {
            (self.jumped_ms, self.troubled) = (self.jumped_ms.saturating_add(ahead_ms), cx.now);
            cx.flood(cx.me, &self.clock(cx.now));
        }
        has_jumped
    }

    pub fn tick(&mut self, report: &Report, cx: &mut Context) {
        let (now, now_ms) = (cx.now, self.now_ms(cx.now));
        let was_stalled = now - std::mem::replace(&mut self.last_tick, now) > 2 * TICK;
        self.ticks += 1;
        cx.set_timer(Timer::Upkeep, TICK);
        if !cx.cluster_has(Features::RESUMING) {
            self.off_until_ms = now_ms;
        }
        if report.is_lagging {
            self.lagged_ms = now_ms;
            cx.flood(cx.me, &self.clock(now));
        } else if self.ticks.is_multiple_of(TICKS_PER_CLOCK) {
            cx.sample(1, cx.me).into_iter().for_each(|peer| cx.send(peer, self.clock(now)));
        }
        self.eldest = cx.members.and_then(eldest).unwrap_or(cx.me);
        self.note_missing(cx);
        self.vanished.review(cx);
        let may_be_split =
            cx.members.is_none() || self.missing.values().any(|member| !member.is_gone);
        if may_be_split || was_stalled || report.is_lagging {
            self.troubled = now;
        }
        if !report.knows_cluster {
            self.unjoined = now;
        }

        // In trouble the cutoff waits, but not beyond the retention or the room in a cursor.
        let settling = SETTLING + report.detection_time;
        let is_calm = now - self.troubled > settling;
        let is_crowded = report.streams > MAX_STREAMS * 2 / 3;
        let lag =
            if is_calm || is_crowded { settling } else { cx.settings.retention_time.max(settling) };
        let cutoff_ms = now_ms.saturating_sub(millis(lag));
        if now - self.unjoined > settling && cutoff_ms > self.cutoff_ms {
            self.cutoff_ms = cutoff_ms;
            let mut passed =
                Vec::from_iter(self.missing.iter().filter(|it| now - it.1.since + settling >= lag));
            passed.sort_by_key(|(_, member)| member.is_gone);
            // A member that has just come back may bring messages that the cutoff has passed.
            self.absent.retain(|member| !is_calm && !self.missing.contains_key(member));
            self.absent.splice(0..0, passed.into_iter().take(MAX_ABSENT).map(|(&id, _)| id));
            self.absent.truncate(MAX_ABSENT);
        }
        if is_calm {
            self.jumped_ms = 0;
        }
    }

    /// Brings `missing` up to date. Each failed member is dialled once, since a refusal shows that no
    /// partition hides it.
    fn note_missing(&mut self, cx: &mut Context) {
        let (earlier, mut dials) = (std::mem::take(&mut self.missing), 0);
        for (record, since) in cx.members.into_iter().flat_map(Members::missing) {
            let new = Missing { since: *since, is_dialled: false, is_gone: false };
            let mut missing = earlier.get(&record.id).copied().unwrap_or(new);
            if !record.is_live() && !missing.is_dialled && dials < DIALS_PER_TICK {
                (missing.is_dialled, dials) = (true, dials + 1);
                cx.send(record.id, self.clock(cx.now));
            }
            self.missing.insert(record.id, missing);
        }
        // A member that an operator has forgotten may still be alive behind a partition, unless
        // another process has taken its name.
        let Some(members) = cx.members else { return };
        let may_return =
            |it: &Record| it.is_forgotten() && members.named(&it.profile.name).is_none();
        self.missing
            .extend(earlier.into_iter().filter(|&(id, _)| members.get(id).is_some_and(may_return)));
    }

    fn clock(&self, now: Time) -> Message {
        let Self { off_until_ms, lagged_ms, .. } = *self;
        let vanished = self.vanished.all().to_vec();
        Message::Clock(Clock { now_ms: self.now_ms(now), off_until_ms, lagged_ms, vanished })
    }

    fn on_clock(&mut self, from: PeerId, clock: Clock, cx: &mut Context) {
        let has_jumped = self.follow(clock.now_ms, cx);
        if !std::mem::replace(&mut self.has_heard, true) {
            self.must_redate = self.cutoff_ms == 0 && (has_jumped || cx.first_from.is_none());
        }
        let is_news = clock.lagged_ms > self.lagged_ms;
        self.lagged_ms = self.lagged_ms.max(clock.lagged_ms);
        self.off_until_ms = self.off_until_ms.max(clock.off_until_ms);
        self.vanished.add(clock.vanished, cx);
        if is_news {
            self.troubled = cx.now;
            cx.flood(from, &self.clock(cx.now));
        }
    }
}

impl Service for Calendar {
    const CHANNEL: Channel = Channel::CALENDAR;
}

impl Protocol for Calendar {
    fn start(&mut self, cx: &mut Context) {
        self.anchor = (millis(cx.wall_clock()), cx.now);
        (self.eldest, self.unjoined, self.troubled) = (cx.me, cx.now, cx.now);
        self.last_tick = cx.now;
        cx.set_timer(Timer::Upkeep, TICK);
    }

    fn on_message(&mut self, from: PeerId, message: Message, cx: &mut Context) {
        if let Message::Clock(clock) = message {
            self.on_clock(from, clock, cx);
        }
    }

    fn on_peer(&mut self, peer: PeerId, change: PeerChange, cx: &mut Context) {
        match change {
            PeerChange::NeighborUp => cx.send(peer, self.clock(cx.now)),
            PeerChange::LinkLost(Loss::Refused) => {
                self.missing.entry(peer).and_modify(|member| member.is_gone = member.is_dialled);
            }
            PeerChange::Alive | PeerChange::Failed | PeerChange::Left => {
                if change == PeerChange::Alive {
                    self.vanished.on_alive(peer);
                }
                let member = cx.members.and_then(|members| members.get(peer));
                if member.is_some_and(|it| !it.features().has(Features::RESUMING)) {
                    self.off_until_ms = self.now_ms(cx.now);
                }
            }
            _ => {}
        }
    }
}

fn eldest(members: &Members) -> Option<PeerId> {
    members.live().min_by_key(|it| it.profile.started_unix_ms).map(|it| it.id)
}

pub(crate) fn millis(duration: Duration) -> u64 {
    crate::micros(duration) / 1000
}
