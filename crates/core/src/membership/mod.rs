//! Membership protocols: each gives a node a few peers to talk to.

pub mod cyclon;
pub mod full;
pub mod hyparview;
pub mod scamp;
pub mod shape;
pub mod symmetric;

mod census;
mod healing;
mod keepalive;

pub use census::Census;
pub(crate) use healing::Healing;
pub use healing::{FIRST_NODE_WAIT, Joining};
pub(crate) use keepalive::Keepalive;
pub use keepalive::{BEAT_PERIOD, SILENCE};

use crate::{Context, PeerId, Protocol, View};

/// A protocol that keeps a view.
pub trait Membership: Protocol + View {
    /// Enters the overlay through `contact`. If this node is in one already, the two must merge.
    fn join(&mut self, contact: PeerId, cx: &mut Context);

    /// Takes leave of the overlay, before the process ends.
    fn leave(&mut self, cx: &mut Context);

    /// A peer outside the view beats as if it were a neighbour.
    fn on_stranger(&mut self, _peer: PeerId, _cx: &mut Context) {}
}
