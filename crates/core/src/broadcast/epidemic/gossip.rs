//! Probabilistic broadcast: a node tells `fanout` random peers of each new batch.
//!
//! With a fanout of ln n + k all nodes get it with probability exp(-exp(-k)), as Kermarrec,
//! Massoulié and Ganesh showed. Eager push sends the batch at once. Lazy push offers its id, and
//! sends it to those who want it. Under pull a node asks for offers once a cycle.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::{Cycles, Epidemic, Known, Site, partners};
use crate::broadcast::Broadcast;
use crate::broadcast::held::{Held, Id};
use crate::protocol::params::{Built, Params};
use crate::protocol::{Cycle, Wakeup};
use crate::wire::Message;
use crate::wire::epidemic::{Digest, Ids};
use crate::{Context, PeerId, Time, Timer};

/// The fanout of Leitão, Pereira and Rodrigues's experiments.
const FANOUT: usize = 4;
/// For how many cycles a batch is offered under pull, unless `rounds` says.
const PULL_ROUNDS: u32 = 10;
/// The most batches that a node waits for, or offers at once. Further offers are ignored.
const MAX_WANTED: usize = 1 << 15;
/// The most peers that a node remembers as sources of one batch.
const MAX_SOURCES: usize = 8;
/// How long it waits for a batch, beyond two round trips, before it asks the next peer.
const RETRY: Duration = Duration::from_millis(250);

/// Reads `fanout`, `rounds`, `mode`, and under pull `period`.
pub(crate) fn factory(params: &mut Params) -> Built<dyn Broadcast> {
    let modes = [("eager", Mode::Eager), ("lazy", Mode::Lazy), ("pull", Mode::Pull)];
    let mode = params.choice("mode", &modes)?;
    let rounds = params.number("rounds", 1..=10_000)?;
    Ok(super::factory(Gossip {
        mode,
        fanout: params.number("fanout", 1..=1000)?.unwrap_or(FANOUT),
        rounds: rounds.unwrap_or(if mode == Mode::Pull { PULL_ROUNDS } else { u32::MAX }),
        cycle: (mode == Mode::Pull).then(|| Cycle::new(params)).transpose()?,
        ..Gossip::default()
    }))
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Mode {
    #[default]
    Eager,
    Lazy,
    Pull,
}

#[derive(Clone, Default)]
struct Gossip {
    mode: Mode,
    fanout: usize,
    /// Under push, the most hops. Under pull, the cycles for which each node offers a batch.
    rounds: u32,
    cycle: Option<Cycle>,
    wanted: BTreeMap<Id, Wanted>,
    retry: Wakeup,
    /// Under pull, the batches on offer, each with the last cycle in which it is offered.
    on_offer: VecDeque<(Id, u64)>,
    cycles: u64,
}

/// A batch that this node has asked for.
#[derive(Clone)]
struct Wanted {
    deadline: Time,
    /// Who else has offered it.
    sources: VecDeque<PeerId>,
}

impl Gossip {
    fn gossip(&mut self, held: Held, from: PeerId, site: &mut Site, cx: &mut Context) {
        match self.mode {
            Mode::Eager | Mode::Lazy if held.hops >= self.rounds => {}
            Mode::Eager => {
                for peer in partners(self.fanout, from, cx) {
                    site.outbox.send(peer, &held, Message::Data, cx);
                }
            }
            Mode::Lazy => {
                for peer in partners(self.fanout, from, cx) {
                    cx.send(peer, Message::Offer(Ids::of([held.id()])));
                }
                site.archive.insert(held, cx);
            }
            Mode::Pull => {
                self.on_offer.push_back((held.id(), self.cycles + u64::from(self.rounds)));
                site.archive.insert(held, cx);
                self.withdraw_offers(site);
            }
        }
    }

    fn withdraw_offers(&mut self, site: &mut Site) {
        while let Some(&(id, last_cycle)) = self.on_offer.front()
            && (last_cycle < self.cycles || site.archive.get(id).is_none())
        {
            self.on_offer.pop_front();
            site.archive.remove(id);
        }
    }

    fn on_poll(&self, from: PeerId, digest: &Digest, site: &Site, cx: &mut Context) {
        let offer = Ids::of(Known::of(digest).lacks(site).take(MAX_WANTED).map(Held::id));
        if !offer.seqs.is_empty() {
            cx.send(from, Message::Offer(offer));
        }
    }

    fn on_offer(&mut self, from: PeerId, offer: &Ids, site: &Site, cx: &mut Context) {
        let mut new = Vec::new();
        for id in offer.iter().filter(|&(origin, seq)| !site.seen.contains(origin, seq)) {
            if let Some(wanted) = self.wanted.get_mut(&id) {
                if wanted.sources.len() < MAX_SOURCES {
                    wanted.sources.push_back(from);
                }
            } else if self.wanted.len() < MAX_WANTED {
                let deadline = deadline(from, cx);
                self.wanted.insert(id, Wanted { deadline, sources: VecDeque::new() });
                new.push(id);
            }
        }
        if !new.is_empty() {
            cx.send(from, Message::Want(Ids::of(new)));
            self.set_timer(cx);
        }
    }

    fn set_timer(&mut self, cx: &mut Context) {
        if !self.wanted.is_empty() {
            self.retry.set(Timer::Retry, RETRY / 2, cx);
        }
    }
}

impl Epidemic for Gossip {
    fn cycles(&self) -> Option<Cycles> {
        self.cycle.map(|cycle| Cycles { cycle, lifetime: self.rounds })
    }

    fn on_publish(&mut self, held: Held, site: &mut Site, cx: &mut Context) {
        self.gossip(held, cx.me, site, cx);
    }

    fn on_message(&mut self, from: PeerId, message: Message, site: &mut Site, cx: &mut Context) {
        match message {
            Message::Data(data) => {
                if let Some(held) = site.receive(data, cx) {
                    self.wanted.remove(&held.id());
                    self.gossip(held, from, site, cx);
                }
            }
            Message::Poll(digest) => self.on_poll(from, &digest, site, cx),
            Message::Offer(offer) => self.on_offer(from, &offer, site, cx),
            Message::Want(wanted) => {
                for held in wanted.iter().filter_map(|id| site.archive.get(id)) {
                    site.outbox.send(from, held, Message::Data, cx);
                }
            }
            _ => {}
        }
    }

    fn on_cycle(&mut self, site: &mut Site, cx: &mut Context) {
        self.cycles += 1;
        self.withdraw_offers(site);
        for peer in partners(self.fanout, cx.me, cx) {
            cx.send(peer, Message::Poll(Box::new(Digest::exact(&site.seen))));
        }
    }

    fn on_retry(&mut self, _: &mut Site, cx: &mut Context) {
        let mut requests: BTreeMap<PeerId, Vec<Id>> = BTreeMap::new();
        self.wanted.retain(|&id, wanted| {
            if cx.now < wanted.deadline {
                return true;
            }
            let Some(source) = wanted.sources.pop_front() else { return false };
            wanted.deadline = deadline(source, cx);
            requests.entry(source).or_default().push(id);
            true
        });
        for (source, ids) in requests {
            cx.send(source, Message::Want(Ids::of(ids)));
        }
        self.retry.clear();
        self.set_timer(cx);
    }

    fn is_spreading(&self) -> bool {
        !self.wanted.is_empty() || !self.on_offer.is_empty()
    }
}

fn deadline(source: PeerId, cx: &Context) -> Time {
    cx.now + cx.round_trip(source).saturating_mul(2) + RETRY
}

impl Ids {
    fn of(ids: impl IntoIterator<Item = Id>) -> Box<Self> {
        let (origins, seqs) = ids.into_iter().unzip();
        Box::new(Self { origins, seqs })
    }

    fn iter(&self) -> impl Iterator<Item = Id> {
        self.origins.iter().copied().zip(self.seqs.iter().copied())
    }
}
