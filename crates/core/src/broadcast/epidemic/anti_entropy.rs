//! Anti-entropy, after Demers and others: once a cycle, a site resolves its differences with one
//! random peer.
//!
//! A site that sends its digest gets what it lacks. So pull sends a digest, push invites the
//! partner's, and push-pull does both.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Cycles, Epidemic, Known, Site, partners};
use crate::broadcast::Broadcast;
use crate::broadcast::backpressure::is_behind;
use crate::broadcast::held::{Dropped, Held};
use crate::broadcast::seen::MAX_ORIGINS;
use crate::protocol::Cycle;
use crate::protocol::params::{Built, Params};
use crate::wire::Message;
use crate::wire::batch::Lost;
use crate::wire::epidemic::{Digest, Have};
use crate::{Context, PeerId};

/// The cycles that a batch needs to reach a few thousand sites by push-pull.
pub(super) const LIFETIME: u32 = 8;
/// A node gives up on a message after this many notices of its loss. Another peer may have it.
const NOTICES: u8 = 3;
/// The most partners whose last digests are kept for deltas. The others start over.
const MAX_PARTNERS: usize = 64;

/// Reads `direction`, `digest` and `period`.
pub(crate) fn factory(params: &mut Params) -> Built<dyn Broadcast> {
    use {Direction::*, Form::*};
    let direction =
        params.choice("direction", &[("push-pull", PushPull), ("push", Push), ("pull", Pull)])?;
    let form = params.choice("digest", &[("vector", Vector), ("ids", Ids), ("delta", Delta)])?;
    let exchange = Exchange { direction, form, ..Exchange::default() };
    Ok(super::factory(AntiEntropy { cycle: Cycle::new(params)?, exchange }))
}

#[derive(Clone)]
struct AntiEntropy {
    cycle: Cycle,
    exchange: Exchange,
}

impl Epidemic for AntiEntropy {
    fn cycles(&self) -> Option<Cycles> {
        Some(Cycles { cycle: self.cycle, lifetime: LIFETIME })
    }

    fn is_reliable(&self) -> bool {
        true
    }

    fn on_publish(&mut self, held: Held, site: &mut Site, cx: &mut Context) {
        site.archive.insert(held, cx);
    }

    fn on_message(&mut self, from: PeerId, message: Message, site: &mut Site, cx: &mut Context) {
        self.exchange.on_message(from, message, site, cx);
    }

    fn on_cycle(&mut self, site: &mut Site, cx: &mut Context) {
        self.exchange.open(site, cx);
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Direction {
    Push,
    Pull,
    #[default]
    PushPull,
}

/// What a digest lists.
#[derive(Clone, Copy, Default, PartialEq)]
enum Form {
    /// Every retained batch.
    Ids,
    /// A watermark for each origin.
    Vector,
    /// The watermarks that have moved since the last digest to this partner.
    Delta,
    /// The watermarks and the runs above them, as rumors leave holes.
    #[default]
    Exact,
}

/// The exchange of digests. The rumor protocol uses it too, as its backup.
#[derive(Clone, Default)]
pub(super) struct Exchange {
    direction: Direction,
    form: Form,
    /// As a backup, it leaves batches that are younger than this to the rumors.
    min_age: Duration,
    partners: BTreeMap<PeerId, Partner>,
    /// For each origin, the first missing message, and how many notices have said that it is lost.
    doubts: BTreeMap<PeerId, (u64, u8)>,
}

/// The earlier digests to and from one partner, which later deltas refer to.
#[derive(Clone, Default)]
struct Partner {
    /// The version of this site's last digest to it.
    told: u64,
    /// The version of the partner's last digest, and all that its digests have listed so far.
    heard: u64,
    known: Known,
}

impl Exchange {
    /// An exchange that repairs only what is older than `min_age`.
    pub fn backup(min_age: Duration) -> Self {
        Self { min_age, ..Self::default() }
    }

    /// Starts an exchange with a random peer.
    pub fn open(&mut self, site: &Site, cx: &mut Context) {
        let Some(partner) = partners(1, cx.me, cx).pop() else { return };
        match self.direction {
            Direction::Push => cx.send(partner, Message::Invite(false)),
            Direction::Pull => self.send_digest(partner, false, site, cx),
            Direction::PushPull => self.send_digest(partner, true, site, cx),
        }
    }

    /// Plays its part in an exchange, and returns the batch if the message brought a new one.
    pub fn on_message(
        &mut self,
        from: PeerId,
        message: Message,
        site: &mut Site,
        cx: &mut Context,
    ) -> Option<Held> {
        match message {
            Message::Invite(start_over) => {
                if start_over && let Some(partner) = self.partners.get_mut(&from) {
                    partner.told = 0;
                }
                self.send_digest(from, false, site, cx);
            }
            Message::Digest(digest) => self.on_digest(from, &digest, site, cx),
            Message::Lost(lost) => self.on_lost(*lost, site, cx),
            Message::Repair(data) => {
                let held = site.receive(data, cx)?;
                site.archive.insert(held.clone(), cx);
                return Some(held);
            }
            _ => {}
        }
        None
    }

    fn send_digest(&mut self, to: PeerId, reply: bool, site: &Site, cx: &mut Context) {
        // While its subscribers are behind, a node asks for nothing. Partners keep the messages.
        if is_behind(cx) {
            return;
        }
        let digest = match self.form {
            Form::Ids => ids(site),
            Form::Vector => vector(site, 0),
            Form::Delta => {
                let version = site.seen.version();
                let since = std::mem::replace(&mut self.partner(to).told, version);
                Digest { version, since, ..vector(site, since) }
            }
            Form::Exact => Digest::exact(&site.seen),
        };
        cx.send(to, Message::Digest(Box::new(Digest { reply, ..digest })));
    }

    fn on_digest(&mut self, from: PeerId, digest: &Digest, site: &mut Site, cx: &mut Context) {
        if digest.reply {
            self.send_digest(from, false, site, cx);
        }
        let min_age = self.min_age;
        if digest.version == 0 {
            return repair(from, &Known::of(digest), min_age, site, cx);
        }
        let partner = self.partner(from);
        if digest.since == 0 {
            partner.known = Known::default();
        } else if digest.since > partner.heard || partner.known.origins() > MAX_ORIGINS {
            return cx.send(from, Message::Invite(true));
        }
        partner.heard = digest.version;
        partner.known.update(digest);
        repair(from, &partner.known, min_age, site, cx);
    }

    fn on_lost(&mut self, lost: Lost, site: &mut Site, cx: &mut Context) {
        let dropped = Dropped::received(lost, cx);
        let watermark = site.seen.watermark(dropped.origin);
        if dropped.seqs.end <= watermark {
            return;
        }
        if self.doubts.len() >= MAX_ORIGINS {
            self.doubts.pop_first();
        }
        let (blocked_at, notices) = self.doubts.entry(dropped.origin).or_default();
        *notices = if *blocked_at == watermark { *notices + 1 } else { 1 };
        *blocked_at = watermark;
        if *notices >= NOTICES || dropped.born < cx.since {
            self.doubts.remove(&dropped.origin);
            site.seen.give_up(&dropped, cx);
            // Pass the loss on, since this node's partners may hear of it from no one else.
            site.archive.note(dropped);
        }
    }

    fn partner(&mut self, peer: PeerId) -> &mut Partner {
        if self.partners.len() >= MAX_PARTNERS && !self.partners.contains_key(&peer) {
            self.partners.pop_first();
        }
        self.partners.entry(peer).or_default()
    }
}

/// Sends a partner the batches that it lacks, and a notice of those that were dropped here.
fn repair(to: PeerId, known: &Known, min_age: Duration, site: &mut Site, cx: &mut Context) {
    if site.outbox.is_waiting_for(to) {
        return;
    }
    for dropped in site.archive.dropped() {
        if known.watermark(dropped.origin) < dropped.seqs.end {
            let lost = Lost { start: 0, ..dropped.lost(cx) };
            cx.send(to, Message::Lost(Box::new(lost)));
        }
    }
    let is_due = |held: &&Held| cx.now - held.born >= min_age;
    for held in known.lacks(site).filter(is_due).cloned().collect::<Vec<_>>() {
        site.outbox.send(to, &held, Message::Repair, cx);
    }
}

fn vector(site: &Site, since: u64) -> Digest {
    let changed = site.seen.streams().filter(|(_, stream)| stream.changed > since);
    let have = |(origin, watermark)| Have { origin, watermark, runs: Vec::new() };
    let streams = changed.map(|(origin, stream)| (origin, stream.seqs.watermark())).map(have);
    Digest { streams: streams.collect(), ..Digest::default() }
}

/// A digest that lists every retained batch. Its watermarks cover only what has left the archive.
fn ids(site: &Site) -> Digest {
    let mut digest = vector(site, 0);
    for have in &mut digest.streams {
        let retained = site.archive.after(have.origin, 0).map(Held::seqs);
        have.runs = retained.flat_map(|seqs| [seqs.start, seqs.end]).collect();
        let dropped = site.archive.dropped().iter().find(|run| run.origin == have.origin);
        let end = dropped.map_or(0, |run| run.seqs.end);
        have.watermark =
            have.watermark.min(end.max(have.runs.first().map_or(u64::MAX, |&seq| seq)));
    }
    digest
}
