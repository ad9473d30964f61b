//! Connects [resuming](crate::resume) to the lanes, whose logs hold the history.

use std::sync::Arc;
use std::time::Duration;

use super::Engine;
use super::routes::as_routed;
use crate::delivery::inbox::{Filter, Item};
use crate::protocol::Span;
use crate::resume::{Calendar, Cursor, Found, History, Reach, Replay, Report, SLACK_MS, millis};
use crate::store::Section;
use crate::wire::Message;
use crate::wire::resume::{Recall, Recalled};
use crate::{Channel, Features, Host, Namespace, PeerId, Time};

/// How long a cursor waits for a node that has not found its cluster, before it gets a gap.
const JOIN_PATIENCE: Duration = Duration::from_secs(60);
/// How long it then waits for the roster to list its eldest member, and for the store to load.
const LOADING_PATIENCE: Duration = Duration::from_secs(2);
/// The furthest that a cursor may move the cluster's time forward.
const MAX_JUMP: Duration = Duration::from_secs(3600);
/// The node's own cursor is shared by all who ask for it within this time.
const SHARING_TIME: Duration = Duration::from_millis(100);
/// An idle subscriber's cursor is renewed this often, or four times in the retention time.
const RENEWAL: Duration = Duration::from_secs(15);

/// What the engine keeps for resuming, beside the two services.
#[derive(Default)]
pub(super) struct Resuming {
    /// For each namespace: the node's cursor, its position in the inbox, and when it was made.
    cursors: [Option<(Arc<Cursor>, u64, Time)>; 2],
    /// The offsets that neighbours were ahead with at the calendar's last check.
    awaited: Vec<(Channel, PeerId, u64)>,
}

/// What a subscription with a cursor must do next.
pub enum Next {
    /// Take this item, which is not from the inbox.
    Item(Item),
    /// Wait for [`Changed`](crate::Event::Changed) on [`Channel::HISTORY`].
    Wait,
    /// Read the inbox, and [`admit`](Replay::admit) its item.
    Live,
}

impl Engine {
    /// Lets subscribers resume on this node, and from it. Call it before the start. The other calls
    /// for resuming panic without it.
    pub fn add_resuming(&mut self) {
        self.add(Calendar::default());
        self.add(History::default());
        self.resuming = Some(Box::default());
    }

    /// Gives a cursor to a subscription that reads the inbox from now on.
    pub fn start_replay(&self, namespace: Namespace, now: Time) -> Replay {
        Replay::fresh(
            self.own_cursor(namespace, self.calendar().before_now_ms(now), now),
            self.id(),
            self.other_lanes(),
        )
    }

    /// The same for one that must first get what `cursor` does not cover. Its filter must
    /// [want history](Filter::want_history).
    pub fn resume_replay(&self, cursor: Cursor, filter: &Filter, now: Time) -> Replay {
        // If this node's clock is behind, or it has yet to join, its messages' times are too early.
        let is_early =
            cursor.context().as_of_ms > self.calendar().now_ms(now) || !self.knows_cluster(now);
        let cutoff_ms =
            cursor.cutoff_ms().min(if is_early { self.started_ms(now) } else { u64::MAX });
        let reach = self.reach_of(cursor.namespace(), filter);
        let passed = self.passed(cursor.namespace(), cutoff_ms);
        let passed = passed.map(|(span, name)| (span, name.to_owned())).collect();
        Replay::fresh(cursor, self.id(), self.other_lanes()).resumed(passed, reach, now)
    }

    /// Makes sure that a stored cursor covers no message that is yet to be published. It might, after
    /// a restart of the whole cluster has set the time back.
    pub fn adopt_cursor(&mut self, cursor: &mut Cursor, host: &mut dyn Host) {
        if !self.catch_up_with(cursor, host) {
            cursor.clamp(self.started_ms(host.now()));
        }
    }

    /// Takes a subscription's next step. It must have [passed](Replay::pass) its last batch.
    pub fn replay(&mut self, replay: &mut Replay, host: &mut dyn Host) -> Next {
        if let Some(waited) = replay.wait_for_judgement(self.knows_cluster(host.now()), host.now())
        {
            let (cursor, now) = (replay.seen(), host.now());
            if !self.can_judge(cursor, waited) {
                self.call(host, History::poll_soon);
                return Next::Wait;
            }
            let is_future = !self.catch_up_with(cursor, host);
            let is_trusted = !is_future && self.trusts(cursor, replay.reach(), now);
            replay.on_judged(is_future.then(|| self.started_ms(now)));
            if !is_trusted {
                let mut context = self.calendar().circumstances(self.members(), now);
                context.absent.clone_from(&replay.seen().context().absent);
                context.absent.retain(|&it| self.members().is_none_or(|all| !all.is_live(it)));
                return Next::Item(replay.distrust(context));
            }
        }
        while let Some(wanted) = replay.wanted() {
            let found = self.find_history(wanted, host);
            replay.wanted_soon().into_iter().for_each(|next| _ = self.find_history(next, host));
            match found.map(|found| replay.pay(found)) {
                None => return Next::Wait,
                Some(Some(item)) => return Next::Item(item),
                Some(None) => {}
            }
        }
        Next::Live
    }

    /// A subscription's cursor. It has read all that it wants before the inbox's position `read`, and
    /// the inbox's next item will be at `next`.
    pub fn cursor(&mut self, replay: &mut Replay, read: u64, next: u64, now: Time) -> Cursor {
        let renewal = RENEWAL.min(self.stack().settings.retention_time / 4);
        let as_of_ms = replay.seen().context().as_of_ms;
        let is_stale = self.calendar().now_ms(now).saturating_sub(as_of_ms) >= millis(renewal)
            || (self.calendar().was_off_since(as_of_ms) && self.is_resuming_on());
        replay.on_read_to(read, is_stale);
        if replay.wants_aim() && !(replay.reach().routed && self.is_catching_up_on_routes(now)) {
            let (cursor, position) = self.shared_cursor(replay.seen().namespace(), next, now);
            replay.aim_at(position, cursor);
            replay.on_read_to(read, is_stale);
        }
        replay.seen().bounded()
    }

    /// The time to put into a batch, or 0 on a node that does not let subscribers resume.
    #[inline]
    pub(super) fn batch_time_ms(&self, now: Time) -> u64 {
        self.resuming.as_ref().map_or(0, |_| self.calendar().now_ms(now))
    }

    pub(super) fn tick_calendar(&mut self, host: &mut dyn Host) {
        let is_lagging = self.calendar().is_check_due()
            && (self.check_lag() || self.stranded_routes(host.now()).next().is_some());
        let cutoff_ms = self.calendar().cutoff_ms();
        let streams = Namespace::ALL.map(|it| self.passed(it, cutoff_ms).count()).into_iter().max();
        let report = Report {
            knows_cluster: self.knows_cluster(host.now()),
            detection_time: self.roster.as_ref().map_or(Duration::ZERO, |it| it.detection_time()),
            is_lagging,
            streams: streams.unwrap_or(0),
        };
        self.call(host, |calendar: &mut Calendar, cx| calendar.tick(&report, cx));
    }

    /// Follows each call of the calendar.
    pub(super) fn after_calendar(&mut self, host: &mut dyn Host) {
        if self.call_alone(host, |it: &mut Calendar, _| it.take_redate()) == Some(true) {
            let time_ms = self.batch_time_ms(host.now());
            self.lanes.iter_mut().for_each(|lane| lane.broadcast.redate(self.local.id, time_ms));
        }
        self.report_vanished(host);
    }

    /// Follows each call of the history: answers the peers' requests.
    pub(super) fn after_history(&mut self, host: &mut dyn Host) {
        while let Some((peer, wanted)) = self.call_alone(host, History::next_request).flatten() {
            let answer = Message::Recalled(Box::new(self.recall(wanted)));
            self.call_alone(host, |_: &mut History, cx| cx.send(peer, answer));
        }
    }

    fn calendar(&self) -> &Calendar {
        self.service().expect("the driver has added resuming")
    }

    fn is_resuming_on(&self) -> bool {
        self.members().is_some_and(|members| members.all_have(Features::RESUMING))
    }

    /// The cluster's time just before this node began to deliver.
    fn started_ms(&self, now: Time) -> u64 {
        self.calendar().before_now_ms(now).saturating_sub(millis(now - self.local.since))
    }

    /// Whether the node knows enough to judge a cursor that has waited so long. It also waits for the
    /// store, so that a subscriber can read what was written before the messages that it is owed.
    fn can_judge(
        &self,
        cursor: &Cursor,
        (in_all, since_joining): (Duration, Option<Duration>),
    ) -> bool {
        let knows_eldest = self.members().is_none_or(|all| all.get(cursor.eldest()).is_some());
        let mut stores = Section::ALL.into_iter().filter_map(|section| self.store(section));
        let is_loaded = knows_eldest && stores.all(|store| store.is_in_step());
        let patience = if is_loaded { Duration::ZERO } else { LOADING_PATIENCE };
        in_all >= JOIN_PATIENCE || since_joining.is_some_and(|waited| waited >= patience)
    }

    /// Brings this node's time up to a cursor's. The cursor may come from the other side of a
    /// partition, where the time has jumped. Returns false if it is of another clock altogether.
    fn catch_up_with(&mut self, cursor: &Cursor, host: &mut dyn Host) -> bool {
        let time_ms = cursor.context().as_of_ms;
        let ahead_ms = time_ms.saturating_sub(self.calendar().now_ms(host.now()));
        let is_own = self.members().is_none_or(|all| all.get(cursor.eldest()).is_some());
        let follows = ahead_ms <= millis(MAX_JUMP) && (is_own || ahead_ms <= SLACK_MS);
        if follows {
            self.call(host, |calendar: &mut Calendar, cx| calendar.follow(time_ms, cx));
        }
        follows
    }

    /// Whether this node can tell all that a cursor has missed. If not, the subscriber gets a gap.
    fn trusts(&self, cursor: &Cursor, reach: Reach, now: Time) -> bool {
        let (Some(members), context) = (self.members(), cursor.context()) else { return false };
        // A node that started after a stream was retired does not hear of that stream.
        let age_ms = self.calendar().now_ms(now).saturating_sub(context.as_of_ms);
        let is_lost =
            reach.other || (reach.routed && self.calendar().has_vanished_since(context.as_of_ms));
        self.is_resuming_on()
            && !is_lost
            && !self.calendar().was_off_since(context.as_of_ms)
            && age_ms <= millis(self.stack().settings.retention_time)
            && members.get(context.eldest).is_some()
            && !context.absent.iter().any(|&member| members.is_live(member))
            && !cursor.is_cut_short()
    }

    fn other_lanes(&self) -> Vec<Channel> {
        self.lanes
            .iter()
            .filter(|lane| !lane.broadcast.resumes())
            .map(|lane| lane.channel)
            .collect()
    }

    fn reach_of(&self, namespace: Namespace, filter: &Filter) -> Reach {
        let patterns = filter.patterns().filter(|_| namespace == Namespace::Ordinary);
        let mut reach = Reach::default();
        for (_, lane, _) in patterns.flat_map(|pattern| self.lanes_for(pattern)) {
            reach.other |= !lane.broadcast.resumes();
            reach.routed |= as_routed(lane).is_some();
        }
        reach
    }

    /// Whether the node may yet hear of routed streams that its cursor would pass over.
    fn is_catching_up_on_routes(&self, now: Time) -> bool {
        !self.knows_routes(now) || self.routes().any(|(_, lane)| lane.is_catching_up())
    }

    /// The streams that have moved since a time, as far as the inbox has been told of them.
    fn passed(&self, namespace: Namespace, since_ms: u64) -> impl Iterator<Item = (Span, &str)> {
        let lanes = self.lanes.iter().filter(move |lane| lane.channel.namespace() == namespace);
        let mut streams = Vec::new();
        lanes.for_each(|lane| lane.broadcast.list_streams(lane.channel, since_ms, &mut streams));
        streams.into_iter().map(|(mut span, name)| {
            span.seqs.end =
                self.local.holdback.first_seq((span.lane, span.origin)).unwrap_or(span.seqs.end);
            (span, name)
        })
    }

    fn own_cursor(&self, namespace: Namespace, cutoff_ms: u64, now: Time) -> Cursor {
        let context = self.calendar().circumstances(self.members(), now);
        Cursor::new(namespace, cutoff_ms, context, self.passed(namespace, cutoff_ms).map(|it| it.0))
    }

    fn shared_cursor(&mut self, namespace: Namespace, next: u64, now: Time) -> (Arc<Cursor>, u64) {
        let known = self.resuming.as_ref().and_then(|it| it.cursors[namespace as usize].clone());
        let (cursor, position, made) =
            known.filter(|(.., made)| now - *made < SHARING_TIME).unwrap_or_else(|| {
                (Arc::new(self.own_cursor(namespace, self.calendar().cutoff_ms(), now)), next, now)
            });
        if let Some(resuming) = &mut self.resuming {
            resuming.cursors[namespace as usize] = Some((cursor.clone(), position, made));
        }
        (cursor, position)
    }

    fn recall(&self, wanted: Recall) -> Recalled {
        let lane = self.lanes.iter().find(|lane| lane.channel.0 == wanted.lane);
        lane.and_then(|lane| lane.broadcast.recall(wanted)).unwrap_or(Recalled::nothing(wanted))
    }

    /// Looks in this node's own log, and asks peers for what lies before that.
    fn find_history(&mut self, wanted: Recall, host: &mut dyn Host) -> Option<Found> {
        let own = self.recall(wanted);
        if own.helps() {
            return Some(Found::in_answer(&own, wanted.first));
        }
        let end = if own.has_hole { own.start.min(wanted.end) } else { wanted.end };
        let lane = self.routed(Channel(wanted.lane));
        let holders = Vec::from_iter(lane.into_iter().flat_map(|lane| lane.holders()));
        self.call(host, |it: &mut History, cx| it.find(Recall { end, ..wanted }, &holders, cx))?
    }

    /// Whether the node still lacks something that a neighbour had at the last check.
    fn check_lag(&mut self) -> bool {
        let Some(resuming) = &mut self.resuming else { return false };
        let earlier = std::mem::take(&mut resuming.awaited);
        let mut is_lagging = false;
        for lane in &self.lanes {
            for (origin, has, exists) in lane.broadcast.lags() {
                let found =
                    earlier.binary_search_by_key(&(lane.channel, origin), |it| (it.0, it.1));
                is_lagging |= found.is_ok_and(|index| has < earlier[index].2);
                resuming.awaited.push((lane.channel, origin, exists));
            }
        }
        resuming.awaited.sort_unstable();
        is_lagging
    }
}
