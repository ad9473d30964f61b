//! This node's responders, and the queries that they have yet to answer.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;

use super::MAX_RESPONDERS;
use super::replies::Ready;
use crate::wire::queries::{Outcome, Question, Reply, ReplyId};
use crate::{PeerId, Time};

/// The most queries that wait for one responder.
const MAX_WAITING: usize = 4096;

const NO_RESPONDER: &str = "it no longer answers this query";
const STOPPED: &str = "it stopped answering before it ran the query";
const TOO_BUSY: &str = "it did not run the query, because too many others wait for it";

/// Stands for one query on one responder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket {
    /// The node that asks.
    pub asker: PeerId,
    id: ReplyId,
}

/// A query that a responder is to run now.
#[derive(Clone, Debug)]
pub struct Job {
    /// What to answer it by.
    pub ticket: Ticket,
    /// What it asks.
    pub payload: Bytes,
    /// A moment that is not after the asker's deadline.
    pub deadline: Time,
}

/// Invariant: a query that was given to a responder waits, runs, is ready, or has expired.
#[derive(Default)]
pub struct Responders {
    all: BTreeMap<u64, Responder>,
    added: u64,
    /// The queries that have been handed out.
    running: BTreeMap<Ticket, Duty>,
    ready: Vec<Ready>,
    /// The responders that may have a query to run.
    woken: Vec<u64>,
}

/// Invariant: `waiting_bytes` is the length of all the payloads that wait.
#[derive(Default)]
struct Responder {
    name: Bytes,
    waiting: VecDeque<Waiting>,
    waiting_bytes: u64,
    running: usize,
    /// How many queries it was given.
    given: u64,
}

struct Waiting {
    duty: Duty,
    payload: Bytes,
    /// On the asker's clock.
    deadline_us: u64,
}

/// A reply that is owed.
#[derive(Clone, Copy)]
struct Duty {
    ticket: Ticket,
    /// The id of the responder that owes it, unless the node has none.
    responder: Option<u64>,
    /// How many of the node's responders were given the query.
    responders: u32,
    /// The query's deadline has passed by this time.
    expires: Time,
}

impl Responders {
    /// Adds a responder and returns its id, unless there are too many.
    pub fn add(&mut self, name: Bytes) -> Option<u64> {
        (self.all.len() < MAX_RESPONDERS as usize).then(|| {
            self.added += 1;
            self.all.insert(self.added, Responder { name, ..Responder::default() });
            self.added
        })
    }

    /// Removes a responder, and returns its name. The queries that it runs can still be answered.
    pub fn remove(&mut self, id: u64) -> Option<Bytes> {
        let Responder { name, waiting, .. } = self.all.remove(&id)?;
        self.ready.extend(waiting.iter().map(|it| it.duty.declined(STOPPED)));
        Some(name)
    }

    pub fn ids(&self) -> Vec<u64> {
        self.all.keys().copied().collect()
    }

    pub fn is_any_running(&self) -> bool {
        !self.running.is_empty()
    }

    pub fn is_idle(&self) -> bool {
        self.running.is_empty() && self.all.values().all(|it| it.waiting.is_empty())
    }

    /// Gives a question to all the responders of its name, or to the least busy. None takes it if
    /// this node lacks its tags. At most `limit_bytes` wait for each.
    pub fn give(
        &mut self,
        (asker, question): (PeerId, Question),
        has_tags: bool,
        expires: Time,
        limit_bytes: u64,
    ) {
        let Question { id: query, name, payload, deadline_us, one, .. } = question;
        let named = self.all.iter_mut().filter(|(_, it)| has_tags && it.name == name);
        let mut chosen = Vec::from_iter(named);
        if one {
            chosen.sort_by_key(|(_, it)| (it.waiting.len() + it.running, it.given));
            chosen.truncate(1);
        }
        let responders = chosen.len() as u32;
        let ticket = |index| Ticket { asker, id: ReplyId { query, index } };
        let duty =
            |index, responder| Duty { ticket: ticket(index), responder, responders, expires };
        self.ready.extend(chosen.is_empty().then(|| duty(0, None).declined(NO_RESPONDER)));
        for (index, (&id, responder)) in (0..).zip(chosen) {
            let duty = duty(index, Some(id));
            if responder.waiting.len() >= MAX_WAITING || responder.waiting_bytes >= limit_bytes {
                self.ready.push(duty.declined(TOO_BUSY));
                continue;
            }
            responder.given += 1;
            responder.waiting_bytes += payload.len() as u64;
            responder.waiting.push_back(Waiting { duty, payload: payload.clone(), deadline_us });
            self.woken.push(id);
        }
    }

    /// Hands out a responder's first query for which `time_to_run` gives some time.
    pub fn next(
        &mut self,
        id: u64,
        now: Time,
        time_to_run: impl Fn(PeerId, u64) -> Option<Duration>,
    ) -> Option<Job> {
        let responder = self.all.get_mut(&id)?;
        let mut waiting = responder.waiting.iter().enumerate();
        let (at, left) = waiting
            .find_map(|(at, it)| Some((at, time_to_run(it.duty.ticket.asker, it.deadline_us)?)))?;
        let Waiting { duty, payload, .. } = responder.waiting.remove(at)?;
        responder.waiting_bytes -= payload.len() as u64;
        responder.running += 1;
        self.running.insert(duty.ticket, duty);
        Some(Job { ticket: duty.ticket, payload, deadline: now + left })
    }

    /// Ends a query that runs. Returns false if it has expired.
    pub fn finish(&mut self, ticket: Ticket, outcome: Outcome) -> bool {
        self.end(ticket).map(|duty| self.ready.push(duty.ready(outcome))).is_some()
    }

    /// Drops the queries that have expired, and those that wait although `has_passed` their deadline.
    pub fn expire(&mut self, now: Time, has_passed: impl Fn(PeerId, u64) -> bool) {
        let expired = self.running.values().filter(|duty| duty.expires <= now);
        Vec::from_iter(expired.map(|duty| duty.ticket)).into_iter().for_each(|it| _ = self.end(it));
        for Responder { waiting, waiting_bytes, .. } in self.all.values_mut() {
            waiting.retain(|it| {
                let is_over =
                    it.duty.expires <= now || has_passed(it.duty.ticket.asker, it.deadline_us);
                *waiting_bytes -= if is_over { it.payload.len() as u64 } else { 0 };
                !is_over
            });
        }
    }

    /// The asker of each query that waits, with the deadline on its clock.
    pub fn waiting(&self) -> impl Iterator<Item = (PeerId, u64)> {
        let all = self.all.values().flat_map(|responder| &responder.waiting);
        all.map(|it| (it.duty.ticket.asker, it.deadline_us))
    }

    /// Wakes each responder for which a query waits.
    pub fn wake_all(&mut self) {
        self.woken.extend(self.all.iter().filter(|(_, it)| !it.waiting.is_empty()).map(|it| it.0));
    }

    pub fn take_ready(&mut self) -> Vec<Ready> {
        std::mem::take(&mut self.ready)
    }

    pub fn woken(&mut self) -> &mut Vec<u64> {
        &mut self.woken
    }

    fn end(&mut self, ticket: Ticket) -> Option<Duty> {
        let duty = self.running.remove(&ticket)?;
        if let Some(responder) = duty.responder.and_then(|id| self.all.get_mut(&id)) {
            responder.running -= 1;
        }
        Some(duty)
    }
}

impl Duty {
    fn ready(self, outcome: Outcome) -> Ready {
        let Self { ticket: Ticket { asker, id }, responder, responders, expires } = self;
        Ready { asker, responder, reply: Reply { id, responders, outcome: Some(outcome) }, expires }
    }

    fn declined(self, reason: &str) -> Ready {
        self.ready(Outcome::Declined(reason.into()))
    }
}
