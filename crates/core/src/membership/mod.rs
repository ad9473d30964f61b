//! Membership protocols: each gives a node a few peers to talk to.

pub mod cyclon;
pub mod full;
pub mod hyparview;
pub mod scamp;
pub mod symmetric;

mod healing;
mod interface;
mod keepalive;
mod mesh;
mod neighbors;
mod subview;
mod zoned;

pub(crate) use healing::Healing;
pub use healing::{FIRST_NODE_WAIT, Joining};
pub use interface::Membership;
pub use keepalive::CONGESTED_SILENCE;
pub(crate) use keepalive::Keepalive;
pub(crate) use mesh::{Mesh, Plan};
pub use neighbors::NeighborSet;
pub(crate) use subview::Subview;
pub(crate) use zoned::Zoned;
