//! What every protocol is written against: its inputs, its [`Context`], and its outputs.

pub mod handover;
pub mod params;

mod backlog;
mod bridges;
mod channel;
mod context;
mod cycle;
mod event;
mod host;
mod invariant;
mod members;
mod pattern;
mod settings;
mod time;
mod timer;
mod view;

use std::any::Any;

pub use backlog::{Backlog, Lagging};
pub use bridges::{BRIDGES, Bridges};
pub use channel::{Alarm, Channel, Namespace, Timer};
pub use context::Context;
pub(crate) use cycle::Cycle;
pub use event::{Event, Gap, Loss, PeerChange, Span};
pub use host::{Host, Rng};
pub use invariant::{Checked, require};
pub(crate) use members::has_roster_of;
pub use members::{MAX_MEMBERS, Members};
pub use pattern::Pattern;
pub use settings::{
    LEAST_RETENTION_BYTES, LEAST_RETENTION_TIME, MESSAGE_CEILING_BYTES, SILENCE, Settings,
};
pub use time::{Time, micros};
pub use timer::Wakeup;
pub use view::{View, sample};
pub(crate) use view::{below, pick};

use self::handover::Inventory;
use crate::PeerId;
use crate::wire::{Message, Partial};

/// A state machine. Inputs are calls, and outputs go to the [`Context`].
///
/// A protocol's frames between two peers arrive in order, except that control frames overtake
/// [bulk](Message::is_bulk) ones. Any may be lost, and then [`PeerChange::LinkLost`] follows.
pub trait Protocol: Any + Send {
    /// Called once, before anything else.
    fn start(&mut self, _cx: &mut Context) {}

    /// A message came on this protocol's channel. Kinds that it does not know are ignored.
    fn on_message(&mut self, _from: PeerId, _message: Message, _cx: &mut Context) {}

    /// Part of a frame has come, which may be for another protocol.
    fn on_piece(&mut self, _from: PeerId, _piece: &Partial, _cx: &mut Context) {}

    /// A timer that it set is due.
    fn on_timer(&mut self, _timer: Timer, _cx: &mut Context) {}

    /// Something happened to a peer.
    fn on_peer(&mut self, _peer: PeerId, _change: PeerChange, _cx: &mut Context) {}

    /// The link to `peer` may have [room](Context::has_room) again.
    fn on_room(&mut self, _peer: PeerId, _cx: &mut Context) {}

    /// A clean exit begins, or begins again. The protocol notes what it must hand over.
    fn begin_handover(&mut self, _cx: &mut Context) {}

    /// Hands over what it can, and adds its heirs to the inventory. Called until the exit is over.
    fn hand_over(&mut self, _inventory: &mut Inventory, _cx: &mut Context) {}

    /// Whether it may yet send to `peer`, so that the driver must not forget its address.
    fn knows(&self, _peer: PeerId) -> bool {
        false
    }

    /// Checks the invariants of its parts. They hold between any two calls.
    fn check_invariants(&self, _me: PeerId, _: &Settings) -> Checked {
        Ok(())
    }
}

/// A protocol that a driver [adds](crate::Engine::add) to an engine and calls by its type.
pub trait Service: Protocol {
    /// Where its messages travel.
    const CHANNEL: Channel;

    /// Where this one's travel, for a type of which a node runs more than one.
    fn channel(&self) -> Channel {
        Self::CHANNEL
    }
}
