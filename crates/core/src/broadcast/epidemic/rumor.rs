//! Rumor mongering, after Demers and others. A new batch is a *hot* rumor, which a node passes to
//! one peer a cycle, until it finds that peers already have it.
//!
//! The epidemic ends by itself, and may leave a *residue* of nodes that never got the batch.
//! Anti-entropy can run as a backup, to reach those.

use std::collections::BTreeMap;

use rand::RngExt;

use super::anti_entropy::{Exchange, LIFETIME};
use super::{Cycles, Epidemic, Site, partners};
use crate::broadcast::Broadcast;
use crate::broadcast::held::{Held, Id};
use crate::protocol::Cycle;
use crate::protocol::params::{Built, Params};
use crate::wire::epidemic::Feedback;
use crate::wire::{Data, Message};
use crate::{Context, PeerId};

/// The default `k`. With the other defaults, a rumor then misses one node in a hundred.
const K: u32 = 3;
/// The backup runs once in this many cycles, and repairs only batches that are at least that old.
const BACKUP_CYCLES: u32 = 4;

/// Reads `direction`, `feedback`, `stop`, `k`, `backup` and `period`.
pub(crate) fn factory(params: &mut Params) -> Built<dyn Broadcast> {
    let backups = [("off", Backup::Off), ("on", Backup::Rumor), ("mail", Backup::Mail)];
    let config = Config {
        is_pull: params.choice("direction", &[("push", false), ("pull", true)])?,
        has_feedback: params.choice("feedback", &[("true", true), ("false", false)])?,
        stop: params.choice("stop", &[("counter", Stop::Counter), ("coin", Stop::Coin)])?,
        k: params.number("k", 1..=1000)?.unwrap_or(K),
        backup: params.choice("backup", &backups)?,
        cycle: Cycle::new(params)?,
    };
    let exchange = Exchange::backup(config.cycle.period * BACKUP_CYCLES);
    let exchange = (config.backup != Backup::Off).then(|| Box::new(exchange));
    Ok(super::factory(Monger { config, hot: BTreeMap::new(), exchange, cycles: 0 }))
}

#[derive(Clone, Copy)]
struct Config {
    is_pull: bool,
    /// Without feedback, every contact counts as useless, as if the peer already had the batch.
    has_feedback: bool,
    stop: Stop,
    k: u32,
    backup: Backup,
    cycle: Cycle,
}

#[derive(Clone, Copy)]
enum Stop {
    /// After k useless contacts in a row.
    Counter,
    /// With probability 1/k at each useless contact.
    Coin,
}

/// What a site does with a batch that anti-entropy had to bring it.
#[derive(Clone, Copy, PartialEq)]
enum Backup {
    Off,
    Rumor,
    Mail,
}

#[derive(Clone)]
struct Monger {
    config: Config,
    /// The rumors that this node still spreads. Their batches are in the archive.
    hot: BTreeMap<Id, Rumor>,
    exchange: Option<Box<Exchange>>,
    cycles: u32,
}

#[derive(Clone, Default)]
struct Rumor {
    learned_in_cycle: u32,
    useless_contacts: u32,
    /// Under pull, whether any of this cycle's pullers needed it. `None` if there were none.
    needed: Option<bool>,
}

impl Monger {
    fn make_hot(&mut self, held: Held, site: &mut Site, cx: &Context) {
        self.hot.insert(held.id(), Rumor { learned_in_cycle: self.cycles, ..Rumor::default() });
        site.archive.insert(held, cx);
        // Forget the rumors that have left the archive. Doing so only now and then keeps it cheap.
        if self.hot.len() > 2 * site.archive.batches() {
            self.hot.retain(|&id, _| site.archive.get(id).is_some());
        }
    }

    fn tell(&mut self, peer: PeerId, site: &mut Site, cx: &mut Context) {
        if site.outbox.is_waiting_for(peer) {
            return;
        }
        for id in self.hot.keys().copied().collect::<Vec<_>>() {
            if let Some(held) = site.archive.get(id) {
                site.outbox.send(peer, held, Message::Data, cx);
            }
            if !self.config.has_feedback {
                self.on_contact(id, false, site, cx);
            }
        }
    }

    fn on_rumor(&mut self, from: PeerId, data: Data, site: &mut Site, cx: &mut Context) {
        let (origin, seq) = (data.batch.origin, data.batch.seq);
        if let Some(held) = site.receive(data, cx) {
            self.make_hot(held, site, cx);
        }
        if self.config.has_feedback {
            // A cycle's contacts count as simultaneous, so each that brings a new rumor is useful.
            let rumor = self.hot.get(&(origin, seq)).filter(|_| origin != cx.me);
            let needed = rumor.is_some_and(|rumor| rumor.learned_in_cycle == self.cycles);
            cx.send(from, Message::Feedback(Feedback { origin, seq, needed }));
        }
    }

    /// Counts a contact. Under pull, all the contacts of a cycle count as one, at its end.
    fn on_contact(&mut self, id: Id, needed: bool, site: &mut Site, cx: &mut Context) {
        if !self.config.is_pull {
            self.judge(id, needed, site, cx);
        } else if let Some(rumor) = self.hot.get_mut(&id) {
            *rumor.needed.get_or_insert(false) |= needed;
        }
    }

    fn judge(&mut self, id: Id, needed: bool, site: &mut Site, cx: &mut Context) {
        let Some(rumor) = self.hot.get_mut(&id) else { return };
        rumor.useless_contacts = if needed { 0 } else { rumor.useless_contacts + 1 };
        let loses_interest = match self.config.stop {
            Stop::Counter => rumor.useless_contacts >= self.config.k,
            Stop::Coin => !needed && cx.rng().random_ratio(1, self.config.k),
        };
        if loses_interest {
            self.hot.remove(&id);
            if self.exchange.is_none() {
                site.archive.remove(id);
            }
        }
    }

    /// Spreads a batch that the backup brought, since other nodes have probably missed it too.
    fn on_repaired(&mut self, held: Held, from: PeerId, site: &mut Site, cx: &mut Context) {
        match self.config.backup {
            _ if held.is_history(cx) => {}
            Backup::Off => {}
            Backup::Rumor => self.make_hot(held, site, cx),
            Backup::Mail => {
                let everyone = match cx.members {
                    Some(members) => members.live().map(|member| member.id).collect(),
                    None => cx.peers().to_vec(),
                };
                for peer in everyone.into_iter().filter(|&peer| peer != from) {
                    site.outbox.send(peer, &held, Message::Mail, cx);
                }
            }
        }
    }
}

impl Epidemic for Monger {
    fn cycles(&self) -> Option<Cycles> {
        let slowdown = if self.exchange.is_some() { BACKUP_CYCLES } else { 1 };
        Some(Cycles { cycle: self.config.cycle, lifetime: LIFETIME * slowdown })
    }

    fn is_reliable(&self) -> bool {
        self.exchange.is_some()
    }

    fn on_publish(&mut self, held: Held, site: &mut Site, cx: &mut Context) {
        self.make_hot(held, site, cx);
    }

    fn on_message(&mut self, from: PeerId, message: Message, site: &mut Site, cx: &mut Context) {
        match message {
            Message::Data(data) => self.on_rumor(from, data, site, cx),
            Message::Pull(()) => self.tell(from, site, cx),
            Message::Feedback(it) => self.on_contact((it.origin, it.seq), it.needed, site, cx),
            Message::Mail(data) => {
                if let Some(held) = site.receive(data, cx) {
                    site.archive.insert(held, cx);
                }
            }
            other => {
                if let Some(exchange) = &mut self.exchange
                    && let Some(held) = exchange.on_message(from, other, site, cx)
                {
                    self.on_repaired(held, from, site, cx);
                }
            }
        }
    }

    fn on_cycle(&mut self, site: &mut Site, cx: &mut Context) {
        self.cycles = self.cycles.wrapping_add(1);
        self.hot.retain(|&id, _| site.archive.get(id).is_some());
        let pulled = self.hot.iter_mut().filter_map(|(&id, it)| Some((id, it.needed.take()?)));
        for (id, needed) in pulled.collect::<Vec<_>>() {
            self.judge(id, needed, site, cx);
        }
        if (self.config.is_pull || !self.hot.is_empty())
            && let Some(partner) = partners(1, cx.me, cx).pop()
        {
            if self.config.is_pull {
                cx.send(partner, Message::Pull(()));
            } else {
                self.tell(partner, site, cx);
            }
        }
        if let Some(exchange) = &mut self.exchange
            && self.cycles.is_multiple_of(BACKUP_CYCLES)
        {
            exchange.open(site, cx);
        }
    }

    fn is_spreading(&self) -> bool {
        !self.hot.is_empty()
    }
}
