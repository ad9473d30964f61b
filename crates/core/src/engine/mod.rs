//! One node: its protocols, and the calls that a driver makes.

pub mod catalogue;

mod confirmation;
mod dispatch;
mod exit;
mod heirs;
mod holdback;
mod lane;
mod notices;
mod outage;
mod publish;
mod queries;
mod resume;
mod routes;
mod services;
mod unrouted;

use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

pub use confirmation::RollCall;
pub use holdback::PATIENCE as WRITES_PATIENCE;
pub use lane::MessageId;
pub use outage::{GapTotals, OutageNews, OutageWatch};
pub use resume::Next;
pub use routes::Interest;
pub use unrouted::Disagreement;

use self::catalogue::Stack;
use self::exit::Exit;
use self::holdback::Holdback;
use self::lane::Lane;
use self::notices::Notices;
use self::resume::Resuming;
use self::unrouted::Unrouted;
use crate::broadcast::Broadcast;
use crate::membership::{FIRST_NODE_WAIT, Healing, Joining, Keepalive, Membership, Subview, Zoned};
use crate::protocol::{Checked, SILENCE, has_roster_of};
use crate::roster::Roster;
use crate::store::{Store, Written};
use crate::wire::roster::{Profile, Status};
use crate::wire::{Frame, Message, Partial};
use crate::{
    Alarm, Channel, Context, Features, Host, Loss, Members, PeerChange, PeerId, Protocol, Time,
    Timer, View,
};

/// A message's age leaves out its time on the wire, so one from just before a node's start can look
/// younger than the node. So the node also skips what is published this soon after its start,
/// unless it has joined by then.
const START_MARGIN: Duration = Duration::from_millis(50);

/// A whole node, without its I/O.
pub struct Engine {
    local: Local,
    membership: Box<dyn Membership>,
    roster: Option<Box<Roster>>,
    keepalive: Keepalive,
    healing: Healing,
    /// The sharded lane if there is one, the rules' in their order, and then the default.
    lanes: SmallVec<[Lane; 1]>,
    services: Vec<(Channel, Box<dyn Protocol>)>,
    /// How far this node has come with its writes to each section of the store.
    written: [Written; 2],
    /// Until when a cluster that this node does not know of may yet dial it.
    expected_until: Time,
    /// Whether it has ever had its neighbours' whole rosters.
    has_met_cluster: bool,
    /// Whether peers that its data directory remembers may be running, and do not answer.
    misses_peers: bool,
    /// When anything last came from a peer.
    last_heard: Time,
    resuming: Option<Box<Resuming>>,
    unrouted: Option<Box<Unrouted>>,
    notices: Option<Box<Notices>>,
    exit: Option<Box<Exit>>,
}

/// What every protocol may know of its node.
struct Local {
    id: PeerId,
    profile: Arc<Profile>,
    stack: Arc<Stack>,
    since: Time,
    first_from: Option<Time>,
    /// The view of the channels that [need](Channel::needs) a feature, if the node runs them.
    subview: Option<Box<Subview>>,
    holdback: Holdback,
}

impl Local {
    /// The context of a protocol that may read this view and this roster.
    fn context<'a>(
        &'a self,
        channel: Channel,
        view: Option<&'a dyn View>,
        roster: Option<&'a Roster>,
        host: &'a mut dyn Host,
    ) -> Context<'a> {
        let subview = self.subview.as_deref().filter(|_| channel.needs() != Features::NONE);
        // Among older nodes only, this node is the first to run such a channel.
        let is_first = subview.is_some_and(Subview::is_alone);
        Context {
            now: host.now(),
            me: self.id,
            profile: &self.profile,
            since: self.since,
            first_from: if is_first { Some(Time::LONG_AGO) } else { self.first_from },
            settings: &self.stack.settings,
            members: roster.map(Roster::members),
            held_bytes: if channel.carries_topics() { self.holdback.bytes() } else { 0 },
            view: subview.map(|it| it as &dyn View).or(view),
            whole_view: view,
            channel,
            host,
            events: Vec::new(),
        }
    }
}

impl Engine {
    /// A node that has not started.
    pub fn new(id: PeerId, profile: Profile, stack: Arc<Stack>, joining: Joining) -> Self {
        let (profile, mut membership) = (Arc::new(profile), (stack.membership)());
        if !profile.zone.is_empty() && stack.detector.is_some() {
            membership = Box::new(Zoned::over(membership));
        }
        Self {
            membership,
            roster: stack.detector.as_ref().map(|detector| Box::new(Roster::new(detector()))),
            keepalive: Keepalive::default(),
            healing: Healing::new(joining),
            lanes: stack.lanes.iter().map(|it| Lane::new(it.channel, (it.broadcast)())).collect(),
            services: Vec::new(),
            written: Default::default(),
            expected_until: if joining.may_be_dialled { Time::NEVER } else { Time::LONG_AGO },
            has_met_cluster: false,
            misses_peers: false,
            last_heard: Time::LONG_AGO,
            resuming: None,
            unrouted: None,
            notices: None,
            exit: None,
            local: Local {
                id,
                profile,
                stack,
                since: Time::ZERO,
                first_from: None,
                subview: None,
                holdback: Holdback::default(),
            },
        }
    }

    /// Starts every protocol.
    pub fn start(&mut self, host: &mut dyn Host) {
        let margin = if self.healing.has_seeds() { START_MARGIN } else { Duration::ZERO };
        self.local.since = host.now() + margin;
        self.expected_until = self.expected_until.min(host.now() + FIRST_NODE_WAIT);
        self.note_if_alone();
        self.each(host, |protocol, cx| protocol.start(cx));
        self.announce_routes(host);
    }

    /// Tells the cluster that this node goes. The driver then sends what is queued, and stops.
    pub fn leave(&mut self, host: &mut dyn Host) {
        self.release(Time::NEVER, host);
        self.with_roster(host, Roster::leave);
        self.with_membership(host, |membership, cx| membership.leave(cx));
    }

    /// A frame has arrived.
    pub fn on_frame(&mut self, from: PeerId, frame: Frame, host: &mut dyn Host) {
        let now = host.now();
        self.on_heard(from, now);
        match frame.message {
            Some(Message::Beat(_)) if !self.neighbors().contains(&from) => {
                self.with_membership(host, |membership, cx| membership.on_stranger(from, cx));
            }
            Some(message) if frame.channel == Channel::EXIT.0 => {
                self.on_exit_message(from, message, host);
            }
            Some(message) => self.on(Channel(frame.channel), host, |protocol, cx| {
                protocol.on_message(from, message, cx);
            }),
            None => {}
        }
        self.note_if_joined(now);
    }

    /// Part of a frame has arrived.
    pub fn on_piece(&mut self, from: PeerId, piece: &Partial, host: &mut dyn Host) {
        self.on_heard(from, host.now());
        self.each(host, |protocol, cx| protocol.on_piece(from, piece, cx));
    }

    /// An alarm is due.
    pub fn on_alarm(&mut self, alarm: Alarm, host: &mut dyn Host) {
        match alarm.channel {
            Channel::EXIT => self.on_exit_timer(host),
            Channel::HOLDBACK => self.on_holdback_alarm(host),
            Channel::ROUTES if alarm.timer == Timer::Announce => self.on_notices_alarm(host),
            Channel::ROUTES => self.on_unrouted_alarm(host),
            Channel::CALENDAR => self.tick_calendar(host),
            channel => self.on(channel, host, |protocol, cx| protocol.on_timer(alarm.timer, cx)),
        }
    }

    /// A link that had no room for some channel has some again.
    pub fn on_room(&mut self, peer: PeerId, host: &mut dyn Host) {
        self.each(host, |protocol, cx| protocol.on_room(peer, cx));
    }

    /// A link broke, or a dial failed.
    pub fn on_link_lost(&mut self, peer: PeerId, loss: Loss, host: &mut dyn Host) {
        self.tell(peer, PeerChange::LinkLost(loss), host);
    }

    /// Notes that a peer's address refuses dials although there is a link to it. A refusal then
    /// does not show that its process is gone.
    pub fn note_firewall(&mut self, peer: PeerId, now: Time) {
        if let Some(roster) = &mut self.roster {
            roster.note_firewall(peer, now);
        }
    }

    /// Notes that the seed with this index is the process `process`, so it needs no redialling.
    /// Pass this node's own id only if that seed has no other address.
    pub fn note_seed(&mut self, seed: usize, process: PeerId) {
        self.healing.note_seed(seed, process);
    }

    /// Says that the node has other seeds from now on, and how many.
    pub fn set_seeds(&mut self, count: usize, host: &mut dyn Host) {
        self.with_healing(host, |healing, cx| healing.set_seeds(count, cx));
        self.note_if_alone();
        self.note_if_joined(host.now());
    }

    /// A seed answered. Pass this node's own id only if there is no other seed.
    pub fn on_seed(&mut self, seed: PeerId, host: &mut dyn Host) {
        if self.with_healing(host, |healing, cx| healing.on_seed(seed, cx)) {
            self.join(seed, host);
        }
        self.note_if_alone();
        self.note_if_joined(host.now());
    }

    /// Says whether peers that the data directory remembers may be running but unreachable. If so,
    /// a node that has met no one runs alone, but does not assume that it is the whole cluster.
    pub fn note_silent_peers(&mut self, are_any: bool) {
        self.misses_peers = are_any;
    }

    /// The process `found` answered at the address of the peer `lost`.
    pub fn on_found(&mut self, lost: PeerId, found: PeerId, host: &mut dyn Host) {
        self.with_healing(host, |healing, cx| healing.on_return(lost, cx));
        self.join(found, host);
    }

    /// Enters the overlay through `contact`, or merges with the one that it is in.
    pub fn join(&mut self, contact: PeerId, host: &mut dyn Host) {
        if contact != self.id() && !self.neighbors().contains(&contact) {
            self.with_membership(host, |membership, cx| membership.join(contact, cx));
        }
    }

    /// Changes this node's address or tags, and tells the cluster.
    pub fn set_profile(&mut self, profile: Profile, host: &mut dyn Host) {
        self.local.profile = Arc::new(profile);
        self.with_roster(host, Roster::announce);
    }

    /// Removes a member that has failed or left from every roster. Returns false if none is listed
    /// under this name, or it is live.
    pub fn forget(&mut self, name: &str, host: &mut dyn Host) -> bool {
        let is_gone = self.members().and_then(|it| it.named(name)).is_some_and(|it| !it.is_live());
        if is_gone {
            self.with_roster(host, |roster, cx| roster.forget(name, cx));
        }
        is_gone
    }

    /// This process.
    pub fn id(&self) -> PeerId {
        self.local.id
    }

    /// Its name, address and tags.
    pub fn profile(&self) -> &Arc<Profile> {
        &self.local.profile
    }

    /// Its protocols and settings.
    pub fn stack(&self) -> &Stack {
        &self.local.stack
    }

    /// The membership protocol.
    pub fn membership(&self) -> &dyn Membership {
        &*self.membership
    }

    /// The membership or the broadcast that runs on `channel`.
    pub fn protocol(&self, channel: Channel) -> Option<&dyn Protocol> {
        match channel {
            Channel::MEMBERSHIP => Some(&*self.membership),
            _ => Some(&*self.lanes.iter().find(|lane| lane.channel == channel)?.broadcast),
        }
    }

    /// The peers that it keeps links to.
    pub fn neighbors(&self) -> &[PeerId] {
        self.membership.neighbors()
    }

    /// Everyone in the cluster, unless the roster is off.
    pub fn members(&self) -> Option<&Members> {
        self.roster.as_deref().map(Roster::members)
    }

    /// The broadcast protocols. The default comes last.
    pub fn broadcasts(&self) -> impl Iterator<Item = &dyn Broadcast> {
        self.lanes.iter().map(|lane| &*lane.broadcast)
    }

    /// Whether it has caught up with a present neighbour, or has no one to join but itself.
    pub fn is_joined(&self) -> bool {
        self.healing.is_alone()
            || (self.neighbors().iter().any(|&peer| has_roster_of(self.members(), peer))
                && self.broadcasts().last().is_some_and(Broadcast::is_joined))
    }

    /// Whether it can tell who the members are: it has met its cluster, or has no one to join and
    /// was not dialled in time.
    pub fn knows_cluster(&self, now: Time) -> bool {
        let is_first = !self.misses_peers && self.local.first_from.is_some_and(|from| from <= now);
        let has_found = || self.service().is_none_or(|it: &Store| it.has_found_cluster(now));
        is_first || (self.has_met_cluster && has_found())
    }

    /// Whether it knows of other members and hears none. A node that has yet to reach its seeds, or
    /// the peers that it remembers, is cut off too.
    pub fn is_cut_off(&self, now: Time) -> bool {
        let knows_of_others = || match self.members() {
            Some(all) => all.listing().any(|it| it.id != self.id() && it.status() != Status::Left),
            None => self.healing.has_lost_peers() || !self.neighbors().is_empty(),
        };
        let is_looking = !self.has_met_cluster && (self.misses_peers || !self.healing.is_alone());
        now - self.last_heard >= SILENCE && (is_looking || knows_of_others())
    }

    /// Whether it has a seed other than itself, or remembered peers.
    pub fn expects_peers(&self) -> bool {
        self.healing.expects_peers()
    }

    /// Whether some protocol may yet send to `peer`.
    pub fn knows(&self, peer: PeerId) -> bool {
        self.membership.knows(peer)
            || self.healing.knows(peer)
            || self.local.subview.as_ref().is_some_and(|subview| subview.knows(peer))
            || self.broadcasts().any(|broadcast| broadcast.knows(peer))
            || self.services.iter().any(|(_, service)| service.knows(peer))
    }

    /// Checks the invariants of its broadcasts and services. This takes time in proportion to
    /// all that the node holds.
    pub fn check_invariants(&self) -> Checked {
        let (me, settings) = (self.id(), &self.stack().settings);
        self.broadcasts().try_for_each(|broadcast| broadcast.check_invariants(me, settings))?;
        self.services.iter().try_for_each(|(_, service)| service.check_invariants(me, settings))
    }

    /// Anything that comes from a peer shows that it lives.
    fn on_heard(&mut self, from: PeerId, now: Time) {
        self.last_heard = now;
        self.keepalive.on_heard(from, now);
        if let Some(roster) = &mut self.roster {
            roster.on_heard(from, now);
        }
    }

    /// Notes whether this node has joined. From then on it must deliver all that is published.
    fn note_if_joined(&mut self, now: Time) {
        if now < self.local.since && self.is_joined() {
            self.local.since = now;
        }
        // Wait for every neighbour's roster: a new neighbour may know only part of the cluster.
        self.has_met_cluster = self.has_met_cluster
            || !self.neighbors().is_empty()
                && self.neighbors().iter().all(|&peer| has_roster_of(self.members(), peer));
    }

    fn note_if_alone(&mut self) {
        self.local.first_from = self.healing.is_alone().then_some(self.expected_until);
    }
}
