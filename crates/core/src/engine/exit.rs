//! Runs a clean exit's [handover](crate::protocol::handover) over all of a node's protocols.

use std::time::Duration;

use rand::seq::IteratorRandom;

use super::Engine;
use super::heirs::Heirs;
use crate::protocol::handover::{Inventory, Leftovers};
use crate::queries::Queries;
use crate::wire::Message;
use crate::wire::handover::Reply;
use crate::wire::roster::{Record, Status};
use crate::{Channel, Context, Event, Features, Host, PeerId, Time, Timer};

const POLL_PERIOD: Duration = Duration::from_millis(5);
/// How often a node with no neighbour that could inherit links to another member.
const SEARCH_PERIOD: Duration = Duration::from_millis(200);
/// How long the last node waits after dialling its seeds once more, in case one has come back.
const LAST_DIAL_WAIT: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct Exit {
    heirs: Heirs,
    deadline: Time,
    next_search: Time,
    /// When this node found that no one else is left.
    alone_since: Option<Time>,
    is_over: bool,
}

impl Exit {
    pub fn on_link_lost(&mut self, peer: PeerId, now: Time) {
        self.heirs.on_silence(peer, now);
    }
}

impl Engine {
    /// Begins a clean exit. The driver must publish and write nothing more. [`Event::HandedOver`]
    /// follows by the deadline, and the driver then calls [`leave`](Self::leave).
    pub fn hand_over(&mut self, deadline: Time, host: &mut dyn Host) {
        if self.exit.is_some() {
            return;
        }
        self.flush(host);
        self.notify_older(host);
        let next_search = host.now() + SEARCH_PERIOD;
        self.exit = Some(Box::new(Exit { deadline, next_search, ..Exit::default() }));
        self.each(host, |protocol, cx| protocol.begin_handover(cx));
        self.remove_responders(host);
        self.on_exit_timer(host);
    }

    pub(super) fn on_exit_timer(&mut self, host: &mut dyn Host) {
        self.advance_exit(host);
        if self.exit.as_ref().is_some_and(|exit| !exit.is_over) {
            self.on_exit_channel(host, |cx| cx.set_timer(Timer::Retry, POLL_PERIOD));
        }
    }

    pub(super) fn on_exit_message(&mut self, from: PeerId, message: Message, host: &mut dyn Host) {
        match (message, &mut self.exit) {
            (Message::Handover(question), exit) => {
                let accepted = exit.as_ref().is_none_or(|it| !it.is_over && from < self.local.id);
                if let Some(exit) = exit.as_mut().filter(|_| accepted) {
                    exit.heirs.inherit(from, &question);
                    self.each(host, |protocol, cx| protocol.begin_handover(cx));
                }
                let reply = Message::HandoverReply(Reply { round: question.round, accepted });
                self.on_exit_channel(host, |cx| cx.send(from, reply));
            }
            (Message::HandoverReply(reply), Some(exit)) => {
                exit.heirs.on_reply(from, reply);
                self.advance_exit(host);
            }
            _ => {}
        }
    }

    fn advance_exit(&mut self, host: &mut dyn Host) {
        // Taken out, so that it can be read while the protocols are called.
        let Some(mut exit) = self.exit.take_if(|exit| !exit.is_over) else { return };
        let mut outcome = self.exit_outcome(&mut exit, host);
        if let Some(leftovers) = outcome.as_mut().filter(|_| self.is_last_of_its_release()) {
            leftovers.keys += self.abandon_databases(host);
        }
        exit.is_over = outcome.is_some();
        self.exit = Some(exit);
        if let Some(leftovers) = outcome {
            host.emit(Channel::EXIT, Event::HandedOver(leftovers));
        }
    }

    /// Takes the next step. At the end, returns what the node fails to hand over.
    fn exit_outcome(&mut self, exit: &mut Exit, host: &mut dyn Host) -> Option<Leftovers> {
        let now = host.now();
        if now < exit.deadline
            && self.call(host, |it: &mut Queries, cx| it.delays_exit(cx)) == Some(true)
        {
            return None;
        }
        if !exit.heirs.is_asking() {
            match self.take_inventory(&|peer| exit.heirs.may_inherit(peer, now), host) {
                Ok(heirs) => self.on_exit_channel(host, |cx| exit.heirs.ask(heirs, cx)),
                Err(held) if self.is_last(exit, host) => {
                    warn_of_no_heir("no other member is left", held, host);
                    return Some(Leftovers::default());
                }
                Err(_) => self.search_for_heirs(exit, host),
            }
        }
        if self.on_exit_channel(host, |cx| exit.heirs.have_all_accepted(cx)) {
            return Some(Leftovers::default());
        }
        if now < exit.deadline {
            return None;
        }
        let leftovers = self.take_inventory(&|peer| exit.heirs.has_accepted(peer), host).err();
        if let Some(held) = leftovers.filter(|held| held.total() == 0) {
            warn_of_no_heir("no other member is within reach", held, host);
        }
        Some(leftovers.unwrap_or_default())
    }

    fn take_inventory(
        &mut self,
        may_inherit: &dyn Fn(PeerId) -> bool,
        host: &mut dyn Host,
    ) -> Result<Vec<PeerId>, Leftovers> {
        let mut inventory = Inventory::new(may_inherit);
        let is_last = self.is_last_of_its_release();
        self.each(host, |protocol, cx| {
            if !is_last || cx.channel().needs() == Features::NONE {
                protocol.hand_over(&mut inventory, cx);
            }
        });
        if let unsent @ 1.. = self.broadcasts().map(|broadcast| broadcast.unsent()).sum::<u64>() {
            inventory.unclaimed().messages += unsent;
        }
        // Until the table has come, a lane that seems empty may have subscribers.
        let unrouted = self.routes().map(|(_, lane)| lane.untaken()).sum::<u64>();
        if unrouted > 0 && !self.knows_routes(host.now()) {
            inventory.unclaimed().messages += unrouted;
        }
        inventory.finish()
    }

    /// Whether all other members have left, or there never were any.
    fn is_last(&self, exit: &mut Exit, host: &mut dyn Host) -> bool {
        let now = host.now();
        let has_left = |it: &Record| match it.status() {
            Status::Failed => exit.heirs.has_inherited_from(it.id),
            status => status == Status::Left,
        };
        let knows_of_others = match self.members() {
            Some(all) => all.listing().any(|it| it.id != self.id() && !has_left(it)),
            None => self.healing.has_lost_peers(),
        };
        if knows_of_others || !self.neighbors().is_empty() || !self.knows_cluster(now) {
            exit.alone_since = None;
            return false;
        }
        if !self.healing.expects_peers() {
            return true;
        }
        let since = *exit.alone_since.get_or_insert_with(|| {
            host.emit(Channel::EXIT, Event::DialSeeds);
            now
        });
        now - since >= LAST_DIAL_WAIT || now >= exit.deadline
    }

    /// Whether only older nodes remain, so that the channels which they do not know have no heir.
    fn is_last_of_its_release(&self) -> bool {
        let mut members = self.members().into_iter().flat_map(|members| members.listing());
        let could_inherit = |it: &Record| {
            it.id != self.id()
                && it.status() != Status::Left
                && it.features().has(Features::NAMESPACES)
        };
        self.local.subview.as_ref().is_some_and(|it| it.is_alone()) && !members.any(could_inherit)
    }

    /// Counts the keys that end with the last node of its release, and says why they do.
    fn abandon_databases(&mut self, host: &mut dyn Host) -> u64 {
        let mut inventory = Inventory::new(&|_| false);
        self.on(Channel::DATABASES, host, |store, cx| store.hand_over(&mut inventory, cx));
        let keys = inventory.finish().err().map_or(0, |held| held.keys);
        if keys > 0 {
            let warning = "the other members are of an older release, and cannot take the keys of \
                           databases 1 to 15";
            host.emit(Channel::EXIT, Event::Warning(warning.into()));
        }
        keys
    }

    /// Links to a random member if no neighbour may inherit. When many leave at once, the
    /// membership's spare peers may all be gone.
    fn search_for_heirs(&mut self, exit: &mut Exit, host: &mut dyn Host) {
        let (me, now) = (self.id(), host.now());
        let may_inherit = |&peer: &PeerId| peer != me && exit.heirs.may_inherit(peer, now);
        if now < exit.next_search || self.neighbors().iter().any(may_inherit) {
            return;
        }
        let members = self.members().into_iter().flat_map(|members| members.live());
        if let Some(member) = members.map(|it| it.id).filter(may_inherit).choose(host.rng()) {
            self.join(member, host);
        }
        exit.next_search = now + SEARCH_PERIOD;
    }

    fn on_exit_channel<T>(&self, host: &mut dyn Host, call: impl FnOnce(&mut Context) -> T) -> T {
        call(&mut self.local.context(Channel::EXIT, None, None, host))
    }
}

/// `held` leaves out what is on the node's disk, and what peers had when their links broke.
fn warn_of_no_heir(cause: &str, held: Leftovers, host: &mut dyn Host) {
    let warning = match held.total() {
        0 => format!("{cause} to take over from this node"),
        _ => format!("{cause} to take what this node holds: {held}"),
    };
    host.emit(Channel::EXIT, Event::Warning(warning));
}
