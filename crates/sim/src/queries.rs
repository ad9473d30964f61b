//! Queries on a simulated cluster: the programs that ask and answer, and a checker.

use std::collections::BTreeMap;
use std::time::Duration;

use rumorwire_core::queries::{Answer, Job, Progress, Queries, Query, Refusal};
use rumorwire_core::{Context, PeerId, Time};

use crate::{Cluster, NodeId, millis, node_of, secs};

/// The name that all responders answer.
pub const NAME: &[u8] = b"q";
/// How often the programs look for work.
const POLL_PERIOD: Duration = millis(5);
/// How long after the last deadline they go on looking, so that a late run would be seen.
const WATCH_TIME: Duration = secs(60);

/// How a responder answers.
#[derive(Clone, Copy, Debug, Default)]
pub struct Manner {
    /// How long it works on each query. It takes one at a time.
    pub delay: Duration,
    /// The least length of its answers.
    pub bytes: usize,
}

/// A query, and what has become of it.
#[derive(Debug)]
pub struct Asked {
    asker: PeerId,
    id: u64,
    is_for_one: bool,
    began: Time,
    deadline: Time,
    /// Until when its program reads nothing.
    reads_from: Time,
    /// The process of each responder that has run it, by the responder's number.
    pub runs: BTreeMap<usize, PeerId>,
    /// The answers so far.
    pub answers: Vec<Answer>,
    /// When it ended, and who stayed silent.
    pub end: Option<(Time, Vec<PeerId>)>,
}

struct Responder {
    process: PeerId,
    id: u64,
    manner: Manner,
    is_open: bool,
    /// The query that it works on, and when it is done.
    job: Option<(Job, Time)>,
}

/// The responders and the askers on all nodes. The nodes need a [table](crate::subscriptions::Tables).
#[derive(Default)]
pub struct Fleet {
    responders: Vec<Responder>,
    asked: Vec<Asked>,
    violations: Vec<String>,
}

impl Fleet {
    /// Starts a responder, and returns its number.
    pub fn answer(&mut self, cluster: &mut Cluster, node: NodeId, manner: Manner) -> usize {
        let added = cluster.with(node, |engine, host| engine.add_responder(NAME, host));
        let (process, (id, _)) = (cluster.process(node), added.expect("room for a responder"));
        self.responders.push(Responder { process, id, manner, is_open: true, job: None });
        self.responders.len() - 1
    }

    /// Stops a responder, if its node runs. It still answers the query that it works on.
    pub fn stop_answering(&mut self, cluster: &mut Cluster, number: usize) {
        let responder = &mut self.responders[number];
        if is_running(cluster, responder.process) {
            let node = node_of(responder.process);
            cluster.with(node, |engine, host| engine.remove_responder(responder.id, host));
            responder.is_open = false;
        }
    }

    /// The number and the process of each responder that is open on a live node.
    pub fn responders(&self, cluster: &Cluster) -> Vec<(usize, PeerId)> {
        let is_there = |it: &Responder| it.is_open && cluster.is_process_alive(it.process);
        let all = self.responders.iter().enumerate();
        all.filter(|(_, it)| is_there(it)).map(|(number, it)| (number, it.process)).collect()
    }

    /// Asks with a payload at least as long as that of `query`, and returns the query's number.
    pub fn ask(
        &mut self,
        cluster: &mut Cluster,
        node: NodeId,
        query: Query,
    ) -> Result<usize, Refusal> {
        let (asker, number, now) = (cluster.process(node), self.asked.len(), cluster.now());
        let payload = numbered(number, query.payload.len()).into();
        let query = Query { name: NAME.into(), payload, ..query };
        let id = cluster.with(node, |engine, host| engine.ask(&query, host))?;
        let (is_for_one, deadline) = (query.one, now + query.within);
        let (runs, answers, end) = Default::default();
        self.asked.push(Asked {
            asker,
            id,
            is_for_one,
            deadline,
            began: now,
            reads_from: now,
            runs,
            answers,
            end,
        });
        Ok(number)
    }

    /// Has a query's program read no answer before this time.
    pub fn read_from(&mut self, number: usize, time: Time) {
        self.asked[number].reads_from = time;
    }

    /// A query by its number.
    pub fn asked(&self, number: usize) -> &Asked {
        &self.asked[number]
    }

    /// Whether a query is open on a live node.
    pub fn is_any_open(&self, cluster: &Cluster) -> bool {
        self.asked.iter().any(|it| it.end.is_none() && cluster.is_process_alive(it.asker))
    }

    /// Lets time pass, with the programs at work.
    pub fn run_for(&mut self, cluster: &mut Cluster, duration: Duration) {
        let mut left = duration;
        loop {
            (0..self.responders.len()).for_each(|number| self.work(cluster, number));
            (0..self.asked.len()).for_each(|number| self.read(cluster, number));
            let is_busy = self.asked.iter().any(|it| cluster.now() < it.deadline + WATCH_TIME);
            let step = if is_busy { POLL_PERIOD.min(left) } else { left };
            cluster.run_for(step);
            left -= step;
            if left.is_zero() {
                return;
            }
        }
    }

    /// The promises that have been broken so far.
    pub fn violations(&self) -> &[String] {
        &self.violations
    }

    fn work(&mut self, cluster: &mut Cluster, number: usize) {
        let (Responder { process, id, manner, job, .. }, now) =
            (&mut self.responders[number], cluster.now());
        if job.is_none()
            && let Some(next) = call(cluster, *process, |it, cx| it.next_job(*id, cx)).flatten()
        {
            let query = number_in(&next.payload);
            let faults = self.asked[query].note_run(number, *process, &next, now);
            let node = node_of(*process);
            self.violations.extend(faults.map(|it| format!("n{node} ran query {query} {it}")));
            *job = Some((next, now + manner.delay));
        }
        let is_running = is_running(cluster, *process);
        if let Some((job, _)) = job.take_if(|(_, done)| *done <= now && is_running) {
            let answer = [&job.payload[..8], &numbered(number, manner.bytes)].concat();
            call(cluster, *process, |it, cx| it.reply(job.ticket, Ok(answer.into()), cx));
        }
    }

    fn read(&mut self, cluster: &mut Cluster, number: usize) {
        let (asked, now) = (&mut self.asked[number], cluster.now());
        while asked.end.is_none() && asked.reads_from <= now {
            match call(cluster, asked.asker, |it, cx| it.next_answer(asked.id, cx)) {
                Some(Progress::Answer(answer)) => asked.answers.push(answer),
                Some(Progress::Over(silent)) => {
                    call(cluster, asked.asker, |it, cx| it.close(asked.id, cx));
                    asked.end = Some((now, silent));
                    let fault = asked.fault(number, cluster);
                    self.violations.extend(fault.map(|it| format!("query {number} {it}")));
                }
                _ => return,
            }
        }
    }
}

impl Asked {
    /// The nodes that it named as silent. Panics if it has not ended.
    #[track_caller]
    pub fn silent(&self) -> Vec<NodeId> {
        let (_, silent) = self.end.as_ref().expect("a query that has ended");
        let mut nodes = Vec::from_iter(silent.iter().map(|&process| node_of(process)));
        nodes.sort_unstable();
        nodes
    }

    /// The numbers of the responders whose payloads have come, in order.
    pub fn answered(&self) -> Vec<usize> {
        let payloads = self.answers.iter().filter_map(|answer| answer.result.as_ref().ok());
        let mut numbers = Vec::from_iter(payloads.map(|payload| number_in(&payload[8..])));
        numbers.sort_unstable();
        numbers
    }

    fn note_run(&mut self, responder: usize, on: PeerId, job: &Job, now: Time) -> Option<&str> {
        let is_repeat = self.runs.insert(responder, on).is_some();
        if is_repeat || (self.is_for_one && self.runs.len() > 1) {
            Some("a second time")
        } else if now >= self.deadline || job.deadline > self.deadline {
            Some("beyond its deadline")
        } else {
            let is_named = |(_, silent): &(_, Vec<_>)| silent.contains(&on);
            (!self.end.as_ref().is_none_or(is_named)).then_some("after its asker had all answers")
        }
    }

    /// What is wrong with a query that has just ended.
    fn fault(&self, number: usize, cluster: &Cluster) -> Option<String> {
        let ((ended, silent), answered) = (self.end.as_ref()?, self.answered());
        let is_made_up = |it: &Answer| {
            let ran_on = |payload: &[u8]| self.runs.get(&number_in(&payload[8..])).copied();
            it.result
                .as_ref()
                .is_ok_and(|ok| number_in(ok) != number || ran_on(ok) != Some(it.from))
        };
        let has_error = |from| self.answers.iter().any(|it| it.from == from && it.result.is_err());
        let is_untold = |(responder, &on): (&usize, &PeerId)| {
            !answered.contains(responder) && !silent.contains(&on) && !has_error(on)
        };
        let members = cluster.engine(node_of(self.asker)).members()?;
        let was_live_throughout = |&process: &PeerId| {
            members.is_live(process) && members.since(process) < Some(self.began)
        };
        let fault = if self.answers.iter().any(is_made_up) || !answered.is_sorted_by(|a, b| a < b) {
            "has an answer that no responder gave, or has one twice"
        } else if self.runs.iter().any(is_untold) {
            "does not account for a responder that ran it"
        } else if self.answers.is_empty() && silent.is_empty() {
            "ended with no word of anyone"
        } else if *ended < self.deadline && silent.iter().any(was_live_throughout) {
            "gave up early on a live member"
        } else {
            return None;
        };
        Some(fault.into())
    }
}

fn is_running(cluster: &Cluster, process: PeerId) -> bool {
    cluster.is_process_alive(process) && !cluster.is_frozen(node_of(process))
}

/// Calls the queries of a process, if it runs.
fn call<T>(
    cluster: &mut Cluster,
    process: PeerId,
    call: impl FnOnce(&mut Queries, &mut Context) -> T,
) -> Option<T> {
    let call = |queries: &mut Queries, cx: &mut Context| {
        // These programs poll, so no one needs to be woken.
        queries.take_woken();
        call(queries, cx)
    };
    is_running(cluster, process)
        .then(|| cluster.with(node_of(process), |it, host| it.call(host, call)))?
}

fn numbered(number: usize, bytes: usize) -> Vec<u8> {
    let mut payload = (number as u64).to_le_bytes().to_vec();
    payload.resize(bytes.max(8), 0);
    payload
}

fn number_in(payload: &[u8]) -> usize {
    u64::from_le_bytes(*payload.first_chunk().expect("a numbered payload")) as usize
}
