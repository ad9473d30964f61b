//! What all membership protocols have in common.

use std::time::Duration;

use crate::{Context, PeerId, Protocol, View};

/// How long a request to a peer waits for its reply. It is longer than a dial may take.
pub(super) const REPLY_TIMEOUT: Duration = Duration::from_secs(4);

/// A protocol that keeps a view.
pub trait Membership: Protocol + View {
    /// Enters the overlay through `contact`. If this node is in another, the overlays must merge.
    fn join(&mut self, _contact: PeerId, _cx: &mut Context) {}

    /// Tells the overlay that this node leaves, before the process ends.
    fn leave(&mut self, _cx: &mut Context) {}

    /// A peer outside the view has sent a keepalive, so it takes this node for its neighbour.
    fn on_stranger(&mut self, _peer: PeerId, _cx: &mut Context) {}
}
