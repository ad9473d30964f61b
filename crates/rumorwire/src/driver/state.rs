//! The engine with its host, and what follows each call into it.

use std::sync::{Arc, Weak};
use std::task::{Poll, Waker};
use std::time::Duration;

use rumorwire_core::delivery::inbox::{Item, ReaderId};
use rumorwire_core::wire::roster::Status;
use rumorwire_core::{
    Channel, Context, Engine, Event, Loss, MessageId, PeerChange, PeerId, Service, Time,
};

use super::Shared;
use super::io::Io;
use super::links::Request;
use super::shutdown::Phase;
use crate::Member;
use crate::members::Watchers;
use crate::store::Writes;
use crate::transport::{self, Seeds, Trust};

/// A message that comes after this long a pause goes out at once. Any other waits for the clock
/// task's turn, which under load lets a batch form.
pub(crate) const PAUSE: Duration = Duration::from_micros(500);
/// A publisher that never has to wait still yields after this much, between two batches. Relays
/// and subscribers then take each batch while it is in the processor's cache.
const BURST_BYTES: usize = 224 << 10;

/// What a publisher must wait for.
pub(crate) enum Wait {
    /// The runtime's other tasks.
    Turn,
    /// Flow control, on this lane.
    Credit(Channel),
}

pub(crate) struct State {
    pub engine: Engine,
    pub io: Io,
    pub trust: Arc<Trust>,
    /// The fingerprint of the key that this node would use after a restart.
    pub restart_key: String,
    pub member_watchers: Watchers,
    pub writes: Writes,
    pub seeds: Seeds,
    /// Whether it has noted a peer in its data directory since its start.
    pub has_remembered_peers: bool,
    pub(super) phase: Phase,
    pub(super) shared: Weak<Shared>,
    pub(super) news: News,
    last_published: Time,
    burst_bytes: usize,
    /// Whether it was joined, and whether it knew its cluster, when that was last looked at.
    progress: (bool, bool),
}

/// Who must be notified once the lock is released.
#[derive(Default)]
pub(super) struct News {
    pub changed: bool,
    /// The lanes that take messages again.
    pub admitting: Vec<Channel>,
    /// Whether every publisher that waits must look again.
    pub all_publishers: bool,
}

impl State {
    pub(super) fn new(engine: Engine, io: Io, trust: Trust, shared: Weak<Shared>) -> Self {
        Self {
            engine,
            io,
            restart_key: trust.fingerprints().into_iter().next().unwrap_or_default(),
            trust: Arc::new(trust),
            member_watchers: Watchers::default(),
            writes: Writes::default(),
            seeds: Seeds::default(),
            has_remembered_peers: false,
            phase: Phase::Running,
            shared,
            news: News::default(),
            last_published: Time::LONG_AGO,
            burst_bytes: 0,
            progress: (false, false),
        }
    }

    /// Calls one of the engine's services.
    pub fn call<S: Service, T>(
        &mut self,
        call: impl FnOnce(&mut S, &mut Context) -> T,
    ) -> Option<T> {
        self.engine.call(&mut self.io, call)
    }

    /// Publishes a message, unless its publisher must wait.
    pub fn publish(
        &mut self,
        topic: &[u8],
        payload: &[u8],
        confirm: bool,
    ) -> Result<MessageId, Wait> {
        let now = self.io.now;
        // With several lanes, some batch may always be open.
        let is_between_batches =
            || !self.engine.has_draft() || self.burst_bytes >= 16 * BURST_BYTES;
        if self.burst_bytes >= BURST_BYTES && is_between_batches() {
            self.burst_bytes = 0;
            return Err(Wait::Turn);
        }
        let id = self.engine.publish(topic, payload, confirm, &mut self.io).map_err(|hold| {
            self.io.waiting.last = Some((hold.peer, now));
            Wait::Credit(self.engine.channel_of(topic))
        })?;
        self.io.counters.published += 1;
        self.burst_bytes += payload.len().max(128);
        if now - std::mem::replace(&mut self.last_published, now) >= PAUSE {
            self.flush();
        } else {
            self.io.wake_clock_by(now);
        }
        Ok(id)
    }

    /// Sends and delivers what was published so far.
    pub fn flush(&mut self) {
        self.flush_store();
        if self.engine.has_draft() {
            self.engine.flush(&mut self.io);
        }
    }

    /// A subscription's next item, or `None` at the end.
    pub fn read(
        &mut self,
        reader: ReaderId,
        consumed_bytes: u64,
        waker: Option<&Waker>,
    ) -> Poll<Option<(Item, Option<u64>)>> {
        if self.has_panicked() {
            return Poll::Ready(None);
        }
        self.io.inbox.note_progress(reader, consumed_bytes, self.io.now);
        let item = self.io.inbox.read(reader);
        self.update_backlog();
        if item.is_some() || self.has_ended() {
            return Poll::Ready(item);
        }
        self.io.readers.extend(waker.map(|waker| (reader, waker.clone())));
        Poll::Pending
    }

    /// A peer's name, or failing that its id.
    pub fn name_of(&self, peer: PeerId) -> String {
        let own = (peer == self.engine.id()).then(|| &**self.engine.profile());
        let profile = own.or_else(|| self.profile_of(peer));
        profile.map_or_else(|| format!("{peer:016x}"), |profile| profile.name.clone())
    }

    /// Wakes those who wait [`until`](Shared::until) the state is some way.
    pub fn notify(&mut self) {
        self.news.changed = true;
    }

    pub(super) fn update_backlog(&mut self) {
        if self.io.inbox.review(self.io.now) {
            self.engine.on_drained(&mut self.io);
        }
    }

    /// Carries out what the engine asked for, and what it asks for in turn.
    pub(super) fn settle(&mut self) -> News {
        loop {
            if let Some((channel, event)) = self.io.events.pop_front() {
                self.on_event(channel, event);
            } else if let Some(request) = self.io.links.take_request() {
                self.on_request(request);
            } else {
                break;
            }
        }
        if !self.io.watches.is_empty() && self.replica().has_woken() {
            let woken = self.with_replica(|store, _| store.take_woken());
            self.io.wakers.extend(woken.iter().filter_map(|watch| self.io.watches.remove(watch)));
        }
        let progress = (self.engine.is_joined(), self.engine.knows_cluster(self.io.now));
        self.news.changed |= std::mem::replace(&mut self.progress, progress) != progress;
        std::mem::take(&mut self.news)
    }

    fn on_event(&mut self, channel: Channel, event: Event) {
        match event {
            Event::Admitting if channel.carries_topics() => {
                return self.news.admitting.push(channel);
            }
            Event::Confirmed { seq, count, holders } => {
                let id = MessageId { origin: self.engine.id(), channel, seq };
                self.io.confirmations.entry(id).and_modify(|roll| roll.note(count, &holders));
            }
            Event::Peer(peer, change) => self.on_peer(peer, change),
            Event::Member(name) => {
                if let Some(record) = self.engine.members().and_then(|it| it.named(&name)) {
                    self.on_member(Member::new(&record.profile, record.status()));
                }
            }
            Event::DialSeeds if !self.seeds.is_dialing => {
                self.seeds.is_dialing = self.spawn(transport::dial_seeds);
            }
            Event::RedialSeed(seed) if self.seeds.begin_redial(seed) => {
                self.spawn(|shared| transport::redial_seed(shared, seed));
            }
            Event::Redial(peer) => {
                if let Some(addr) = self.profile_of(peer).map(|profile| profile.addr.clone()) {
                    self.spawn(|shared| transport::redial(shared, peer, addr));
                }
            }
            Event::HandedOver(leftovers) => self.on_handed_over(leftovers),
            Event::NameTaken(by) => self.on_name_taken(by),
            Event::Changed if channel == Channel::KEYRING => self.on_ring(),
            Event::Changed if channel == Channel::SURVEY => self.answer_surveys(),
            Event::Warning(text) => tracing::warn!("{text}"),
            _ => {}
        }
        self.notify();
    }

    fn on_peer(&mut self, peer: PeerId, change: PeerChange) {
        tracing::debug!(peer = self.name_of(peer), "{change:?}");
        #[cfg(feature = "storage")]
        if change == PeerChange::NeighborUp {
            self.remember_peer(peer);
        }
        let status = match change {
            PeerChange::NeighborUp => Status::Alive,
            PeerChange::NeighborDown => Status::Left,
            PeerChange::Alive => {
                // The membership may now pass it on to others, who need its address.
                let record = self.engine.members().and_then(|members| members.get(peer));
                let profile = record.map(|record| record.profile.0.clone());
                return profile
                    .into_iter()
                    .for_each(|it| self.io.directory.meet(peer, it, self.io.now));
            }
            PeerChange::Failed | PeerChange::Left => return self.io.directory.agree(peer),
            PeerChange::LinkLost(_) => return,
        };
        if let Some(member) =
            self.neighbor(peer, status).filter(|_| self.engine.members().is_none())
        {
            self.on_member(member);
        }
    }

    fn on_request(&mut self, request: Request) {
        match request {
            Request::Dial(link) => {
                let addr = self.profile_of(link.peer).map(|profile| profile.addr.clone());
                if !addr.is_some_and(|addr| self.spawn(|it| transport::dial(it, link, addr))) {
                    self.on_link_lost(link, Loss::Unreachable);
                }
            }
            Request::Drop(link) => {
                tracing::warn!(
                    peer = self.name_of(link.peer),
                    "dropping a link that takes nothing"
                );
                self.on_link_lost(link, Loss::Broken);
            }
        }
    }

    /// The roster's word if there is one, since that follows changes.
    pub fn profile_of(&self, peer: PeerId) -> Option<&rumorwire_core::wire::roster::Profile> {
        let record = self.engine.members().and_then(|members| members.get(peer));
        record.map(|record| &*record.profile).or_else(|| self.io.directory.profile(peer))
    }

    /// Starts a task, unless the node has left. Returns whether it did.
    fn spawn<F>(&self, task: impl FnOnce(Arc<Shared>) -> F) -> bool
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let shared = self.shared.upgrade().filter(|_| self.is_member());
        shared.and_then(|shared| shared.spawn(task)).is_some()
    }
}
