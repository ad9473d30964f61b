//! What a responder's node knows of each asker, so that no query runs twice, and none late.
//!
//! A question can wait for any length of time in a frozen process's socket, so its age says little.
//! Its deadline is therefore a time on the asker's clock, which this node reads by Cristian's
//! method. It assumes that the whole round trip was spent on the way back, and so errs only early.

use std::collections::BTreeMap;
use std::time::Duration;

use super::MAX_OPEN;
use super::post::Post;
use crate::wire::queries::{Body, Reading};
use crate::{Context, MAX_MEMBERS, PeerId, Time, micros};

/// An asker's clock is read at most this often.
const READING_PERIOD: Duration = Duration::from_millis(500);
/// Another node's clock may gain one part in this many.
const DRIFT: u64 = 1000;
/// An older reading would take too much of a new query's time for drift.
const READING_LIFE: Duration = Duration::from_secs(30);

/// Invariant: an asker is kept while the roster lists it, or one of its queries may be open.
#[derive(Default)]
pub struct Askers(BTreeMap<PeerId, Asker>);

struct Asker {
    /// The highest id that has come in each slot. A query with a lower one has been closed.
    latest: BTreeMap<u64, u64>,
    reading: Option<Reading>,
    reading_wanted: Time,
    /// All its deadlines have passed by this time.
    expires: Time,
}

impl Askers {
    /// Notes a query whose deadline is before `expires`. Returns false if it must not run, because
    /// it has come before or has been closed.
    pub fn admit(&mut self, from: PeerId, id: u64, expires: Time, cx: &Context) -> bool {
        if !self.0.contains_key(&from) {
            let is_listed = |peer| cx.members.is_some_and(|members| members.get(peer).is_some());
            self.0.retain(|&peer, asker| is_listed(peer) || cx.now < asker.expires);
            if self.0.len() >= MAX_MEMBERS {
                return false;
            }
        }
        let asker = self.0.entry(from).or_insert_with(|| Asker {
            latest: BTreeMap::new(),
            reading: None,
            reading_wanted: Time::LONG_AGO,
            expires,
        });
        asker.expires = asker.expires.max(expires);
        asker.reading.take_if(|reading| age_us(*reading, cx) > micros(READING_LIFE));
        let latest = asker.latest.entry(id % MAX_OPEN).or_default();
        std::mem::replace(latest, id.max(*latest)) < id
    }

    /// The time that is sure to be left until a deadline on an asker's clock, if any is.
    pub fn time_left(&self, from: PeerId, deadline_us: u64, cx: &Context) -> Option<Duration> {
        let reading = self.0.get(&from)?.reading?;
        let left_us = deadline_us.saturating_sub(latest_us(reading, cx));
        (left_us > 0).then(|| Duration::from_micros(left_us))
    }

    /// Whether such a deadline is sure to have passed.
    pub fn has_passed(&self, from: PeerId, deadline_us: u64) -> bool {
        let reading = self.0.get(&from).and_then(|asker| asker.reading);
        reading.is_some_and(|reading| reading.asker_us >= deadline_us)
    }

    /// Asks for the time on an asker's clock, unless it has lately done so.
    pub fn read_clock(&mut self, of: PeerId, post: &mut Post, cx: &mut Context) {
        let is_due = |asker: &&mut Asker| cx.now - asker.reading_wanted >= READING_PERIOD;
        let Some(asker) = self.0.get_mut(&of).filter(is_due) else { return };
        let (sent_us, sent_wall_us) = (micros(cx.now - Time::ZERO), micros(cx.wall_clock()));
        if post.send(&[of], &Body::TimeWanted(Reading { sent_us, sent_wall_us, asker_us: 0 }), cx) {
            asker.reading_wanted = cx.now;
        }
    }

    /// Keeps a new reading, unless it has been so long on its way that the old one says more.
    pub fn on_reading(&mut self, from: PeerId, new: Reading, cx: &Context) {
        if let Some(asker) = self.0.get_mut(&from) {
            let readings = [new].into_iter().chain(asker.reading);
            asker.reading = readings.min_by_key(|&reading| latest_us(reading, cx));
        }
    }

    /// A request for the time may have been lost, and may be repeated at once.
    pub fn on_link_lost(&mut self, peer: PeerId) {
        self.0.entry(peer).and_modify(|asker| asker.reading_wanted = Time::LONG_AGO);
    }
}

/// The latest time that the asker's clock can show now.
fn latest_us(reading: Reading, cx: &Context) -> u64 {
    let age_us = age_us(reading, cx);
    reading.asker_us.saturating_add(age_us).saturating_add(age_us / DRIFT)
}

fn age_us(reading: Reading, cx: &Context) -> u64 {
    // The monotonic clock stands still while a machine is suspended, and the wall clock does not.
    let by_wall_us = micros(cx.wall_clock()).saturating_sub(reading.sent_wall_us);
    micros(cx.now - Time::from_micros(reading.sent_us)).max(by_wall_us)
}
