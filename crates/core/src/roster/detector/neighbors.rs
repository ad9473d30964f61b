//! The default detector. A member is suspected when a link to it fails, as in HyParView. Other
//! members then check on it, and it can refute the suspicion, as in SWIM.
//!
//! If a member vanishes with all its neighbours, no link fails. So each node also *sweeps*: it
//! probes the next members in the order of ids, now and then and after every failure.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IteratorRandom;

use super::Detector;
use crate::protocol::Wakeup;
use crate::protocol::params::{Built, Params};
use crate::roster::Ledger;
use crate::wire::Message;
use crate::wire::roster::{Probe, Record, Records, Status, Witness};
use crate::{Context, Loss, PeerId, Time, Timer};

const TICK: Duration = Duration::from_millis(250);
/// A tick this late means that this node was stalled, and could not have heard an answer.
const STALL: Duration = Duration::from_millis(500);
const PROBE_TIMEOUT: Duration = Duration::from_millis(1500);
/// How long a suspect has to refute, when another member could not reach it either.
const WITNESSED: Duration = Duration::from_secs(2);
/// How long a suspect has, when no other member has reported on it.
const UNWITNESSED: Duration = Duration::from_secs(6);
/// How long a suspect has, when this node hears no one and the fault is probably its own.
const ISOLATED: Duration = Duration::from_secs(60);
/// After at least this long, a node pursues another's suspicion itself, in case that node died.
const TAKE_OVER: Duration = Duration::from_secs(6);
const SWEEP_PERIOD: Duration = Duration::from_secs(20);
const WIDEST_SWEEP: usize = 64;
const HELPERS: usize = 3;
const MAX_ASKERS: usize = 16;

#[derive(Default)]
struct Neighbors {
    probes: BTreeMap<PeerId, Probing>,
    /// The suspicions that this node pursues.
    cases: BTreeMap<PeerId, Case>,
    /// Others' suspicions, and when to take them over.
    hearsay: BTreeMap<PeerId, Time>,
    sweep_wanted: bool,
    /// How many successors the last sweep found silent.
    sweep_misses: usize,
    tick: Wakeup,
}

#[derive(Default)]
struct Probing {
    sent: Time,
    /// Who wants to know the outcome.
    askers: Vec<PeerId>,
    is_sweep: bool,
    /// Whether the link broke after the probe was sent. If so, the next tick sends it again.
    is_lost: bool,
}

#[derive(Default)]
struct Case {
    opened: Time,
    asked: Time,
    refused: bool,
    /// `None` until a helper reports no answer. Then, whether any helper's dial was refused.
    witness: Option<bool>,
    /// Whether there is no third member, who could tell which of the two is at fault.
    is_only_peer: bool,
}

pub(crate) fn factory(_: &mut Params) -> Built<dyn Detector> {
    Ok(Arc::new(|| Box::new(Neighbors::default())))
}

impl Neighbors {
    fn probe(&mut self, peer: PeerId, ledger: &Ledger, cx: &mut Context) -> Option<&mut Probing> {
        let record = ledger.members().get(peer).filter(|it| it.is_live() && it.id != cx.me)?;
        self.tick.set(Timer::Retry, TICK, cx);
        Some(self.probes.entry(peer).or_insert_with(|| {
            cx.send(peer, probe_of(record));
            Probing { sent: cx.now, ..Probing::default() }
        }))
    }

    fn on_answer(&mut self, from: PeerId, record: Record, ledger: &mut Ledger, cx: &mut Context) {
        if let Some(probe) = self.probes.remove(&from) {
            for asker in probe.askers {
                cx.send(asker, news(&record));
            }
        }
        ledger.merge(from, vec![record], true, cx);
    }

    fn on_no_answer(&mut self, peer: PeerId, refused: bool, ledger: &mut Ledger, cx: &mut Context) {
        let probe = self.probes.remove(&peer).unwrap_or_default();
        for asker in probe.askers {
            cx.send(asker, Message::Witness(Witness { suspect: peer, refused }));
        }
        if probe.is_sweep {
            self.sweep_misses += 1;
            self.sweep_wanted = true;
        }
        if ledger.members().get(peer).is_some_and(|record| record.status() == Status::Alive) {
            self.accuse(peer, ledger, cx);
        }
        if let Some(case) = self.cases.get_mut(&peer) {
            case.refused |= refused;
            self.judge(peer, ledger, cx);
        }
    }

    fn on_check(&mut self, from: PeerId, record: Record, ledger: &mut Ledger, cx: &mut Context) {
        let suspect = record.id;
        ledger.merge(from, vec![record], true, cx);
        match ledger.members().get(suspect) {
            Some(known) if known.status() == Status::Failed => {
                cx.send(from, Message::Witness(Witness { suspect, refused: false }));
            }
            Some(known) if known.status() != Status::Suspect => cx.send(from, news(known)),
            _ => {
                let probe = self.probe(suspect, ledger, cx);
                if let Some(probe) = probe.filter(|probe| probe.askers.len() < MAX_ASKERS) {
                    probe.askers.push(from);
                }
            }
        }
    }

    fn accuse(&mut self, suspect: PeerId, ledger: &mut Ledger, cx: &mut Context) {
        let is_live = ledger.members().get(suspect).is_some_and(Record::is_live);
        if !is_live || self.cases.contains_key(&suspect) {
            return;
        }
        ledger.declare(suspect, Status::Suspect, cx);
        let is_only_peer = ledger.members().live().nth(2).is_none();
        self.hearsay.remove(&suspect);
        self.cases.insert(suspect, Case { opened: cx.now, is_only_peer, ..Case::default() });
        self.ask_helpers(suspect, ledger, cx);
    }

    /// Asks a few members to probe the suspect. Neighbours are preferred, since their links are up.
    fn ask_helpers(&mut self, suspect: PeerId, ledger: &Ledger, cx: &mut Context) {
        let members = ledger.members();
        let (Some(case), Some(record)) = (self.cases.get_mut(&suspect), members.get(suspect))
        else {
            return;
        };
        case.asked = cx.now;
        let me = cx.me;
        let can_help = |it: &&Record| it.status() == Status::Alive && it.id != me;
        let neighbors = cx.neighbors().iter().filter_map(|&peer| members.get(peer));
        let mut helpers = neighbors.filter(can_help).sample(cx.rng(), HELPERS);
        if helpers.is_empty() {
            helpers = members.iter().filter(can_help).sample(cx.rng(), HELPERS);
        }
        for helper in helpers {
            cx.send(helper.id, Message::Check(record.clone()));
        }
        self.probe(suspect, ledger, cx);
    }

    fn judge(&mut self, suspect: PeerId, ledger: &mut Ledger, cx: &mut Context) {
        let Some(case) = self.cases.get(&suspect) else { return };
        let hears_others = cx.neighbors().iter().any(|&neighbor| neighbor != suspect);
        let wait = match case.witness {
            Some(true) if case.refused => Duration::ZERO,
            _ if case.is_only_peer && case.refused => Duration::ZERO,
            Some(_) => WITNESSED,
            None if case.is_only_peer => WITNESSED,
            None if hears_others => UNWITNESSED,
            None if case.refused => WITNESSED,
            None => ISOLATED,
        };
        if cx.now - case.opened < wait {
            if cx.now - case.asked >= WITNESSED {
                self.ask_helpers(suspect, ledger, cx);
            }
        } else if case.witness.is_some() {
            ledger.declare(suspect, Status::Failed, cx);
        } else {
            // With no witness, the verdict is not flooded. Others see it in digests, and check it.
            ledger.set_locally(suspect, Status::Failed, cx);
        }
    }

    /// Probes the next members by id: one, or four for each that the last sweep found silent.
    fn sweep(&mut self, ledger: &Ledger, cx: &mut Context) {
        self.sweep_wanted = false;
        let width = (4 * std::mem::take(&mut self.sweep_misses)).clamp(1, WIDEST_SWEEP);
        let successors = ledger.members().after(cx.me).filter(|it| it.status() == Status::Alive);
        for successor in successors.take(width) {
            if let Some(probe) = self.probe(successor.id, ledger, cx) {
                probe.is_sweep = true;
            }
        }
    }

    fn on_tick(&mut self, ledger: &mut Ledger, cx: &mut Context) {
        let now = cx.now;
        if self.tick.fire(now).is_some_and(|late| late > STALL) {
            self.probes.values_mut().for_each(|probe| probe.sent = now);
            self.cases.values_mut().for_each(|case| (case.opened, case.witness) = (now, None));
            self.hearsay.values_mut().for_each(|due| *due = (*due).max(now + TAKE_OVER));
        }
        for (&peer, probe) in &mut self.probes {
            if let Some(record) = ledger.members().get(peer)
                && std::mem::take(&mut probe.is_lost)
            {
                cx.send(peer, probe_of(record));
            }
        }
        for peer in keys_where(&self.probes, |probe| now - probe.sent >= PROBE_TIMEOUT) {
            self.on_no_answer(peer, false, ledger, cx);
        }
        for suspect in keys_where(&self.hearsay, |due| *due <= now) {
            self.hearsay.remove(&suspect);
            self.accuse(suspect, ledger, cx);
        }
        for suspect in keys_where(&self.cases, |_| true) {
            self.judge(suspect, ledger, cx);
        }
        if self.sweep_wanted && !self.probes.values().any(|probe| probe.is_sweep) {
            self.sweep(ledger, cx);
        }
        if !(self.probes.is_empty() && self.cases.is_empty() && self.hearsay.is_empty()) {
            self.tick.set(Timer::Retry, TICK, cx);
        }
    }
}

impl Detector for Neighbors {
    fn trusts_others(&self) -> bool {
        true
    }

    fn start(&mut self, cx: &mut Context) {
        let phase = cx.jitter(SWEEP_PERIOD);
        cx.set_timer(Timer::Cycle, phase);
    }

    fn on_message(
        &mut self,
        from: PeerId,
        message: Message,
        ledger: &mut Ledger,
        cx: &mut Context,
    ) {
        match message {
            Message::Probe(Probe { record }) => {
                ledger.merge(from, vec![record], true, cx);
                if let Some(own) = ledger.members().get(cx.me) {
                    cx.send(from, Message::ProbeReply(own.clone()));
                }
            }
            Message::ProbeReply(record) => self.on_answer(from, record, ledger, cx),
            Message::Check(record) => self.on_check(from, record, ledger, cx),
            Message::Witness(Witness { suspect, refused }) => {
                if let Some(case) = self.cases.get_mut(&suspect) {
                    case.witness = Some(refused || case.witness == Some(true));
                    // Any other verdict waits for the tick, which knows if this node stalled.
                    if refused && case.refused {
                        self.judge(suspect, ledger, cx);
                    }
                }
            }
            _ => {}
        }
    }

    fn on_timer(&mut self, timer: Timer, ledger: &mut Ledger, cx: &mut Context) {
        if timer == Timer::Cycle {
            self.sweep(ledger, cx);
            cx.set_timer(Timer::Cycle, SWEEP_PERIOD);
        } else {
            self.on_tick(ledger, cx);
        }
    }

    fn on_change(&mut self, member: PeerId, ledger: &mut Ledger, cx: &mut Context) {
        let status = ledger.members().get(member).map_or(Status::Left, Record::status);
        if status != Status::Suspect {
            self.cases.remove(&member);
            self.hearsay.remove(&member);
        } else if !self.cases.contains_key(&member) {
            let wait = TAKE_OVER + TAKE_OVER / 1000 * cx.rng().random_range(0..1000);
            self.hearsay.insert(member, cx.now + wait);
        }
        self.sweep_wanted |= status == Status::Failed;
        if matches!(status, Status::Suspect | Status::Failed) {
            self.tick.set(Timer::Retry, TICK, cx);
        }
    }

    /// No other node is still checking on this member, so this one waits only for a refutation.
    fn on_stale_failure(&mut self, member: PeerId, cx: &mut Context) {
        self.hearsay.entry(member).and_modify(|due| *due = (*due).min(cx.now + WITNESSED));
    }

    fn on_link_lost(&mut self, peer: PeerId, loss: Loss, ledger: &mut Ledger, cx: &mut Context) {
        match (loss, self.probes.get_mut(&peer)) {
            (Loss::Silent, _) => self.accuse(peer, ledger, cx),
            (Loss::Broken, Some(probe)) => probe.is_lost = true,
            // A reset alone is no evidence: a node that was stalled finds all its links reset.
            (Loss::Broken, None) => _ = self.probe(peer, ledger, cx),
            (Loss::Refused | Loss::Unreachable, _) => {
                self.on_no_answer(peer, loss == Loss::Refused, ledger, cx);
            }
        }
    }
}

/// A probe with the member's record. The member knows its own profile, so that is left out.
fn probe_of(record: &Record) -> Message {
    Message::Probe(Probe { record: Record { profile: Default::default(), ..*record } })
}

fn news(record: &Record) -> Message {
    Message::Records(Records { records: vec![record.clone()], fresh: true })
}

fn keys_where<T>(map: &BTreeMap<PeerId, T>, wanted: impl Fn(&T) -> bool) -> Vec<PeerId> {
    map.iter().filter(|(_, value)| wanted(value)).map(|(&key, _)| key).collect()
}
