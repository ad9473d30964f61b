//! What a driver must provide to run an engine.

use std::time::Duration;

use super::Backlog;
use crate::wire::Frame;
use crate::{Alarm, Channel, Event, Features, Namespace, PeerId, Time};

/// The one source of randomness. A fixed algorithm gives the same numbers in every release.
pub type Rng = rand::rngs::Xoshiro256PlusPlus;

/// What a driver lends to an engine for the length of one call.
pub trait Host {
    /// The monotonic time, which must not change during a call.
    fn now(&self) -> Time;

    /// The time since 1970 by this node's own clock, which may be wrong and may step.
    fn wall_clock(&self) -> Duration;

    /// The random source.
    fn rng(&mut self) -> &mut Rng;

    /// Queues a frame, and dials `to` if there is no link. If the frame may be lost, the driver
    /// later calls [`Engine::on_link_lost`](crate::Engine::on_link_lost).
    fn send(&mut self, to: PeerId, frame: Frame);

    /// Says that `to` has no more use for the batches of this origin that wait on the channel. The
    /// driver may drop them, even one that is half sent.
    fn withdraw(&mut self, _to: PeerId, _channel: Channel, _origin: PeerId) {}

    /// Whether the link has room for a channel's bulk frames. If not, the driver calls
    /// [`Engine::on_room`](crate::Engine::on_room) when it has, unless the link is lost.
    fn has_room(&mut self, peer: PeerId, channel: Channel) -> bool;

    /// The measured round trip to a peer.
    fn round_trip(&self, peer: PeerId) -> Duration;

    /// What a peer said that it can do when their link opened. `None` while there is no link.
    fn features(&self, peer: PeerId) -> Option<Features>;

    /// What this node's subscribers in a namespace have yet to read.
    fn backlog(&self, namespace: Namespace) -> &Backlog;

    /// Asks for [`Engine::on_alarm`](crate::Engine::on_alarm) at the given time.
    fn set_alarm(&mut self, at: Time, alarm: Alarm);

    /// Takes news from the protocol on `channel`.
    fn emit(&mut self, channel: Channel, event: Event);
}
