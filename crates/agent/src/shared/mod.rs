//! What all connections share, on the Redis port and the HTTP port alike.

mod access;
mod budget;
mod channels;
mod clients;
mod cursors;
mod departure;
mod socket;

use std::sync::Arc;

pub use access::Access;
pub use budget::{ALLOWANCE_BYTES, Budget, KEY_BYTES, Lease, NO_ROOM, PATIENCE};
pub use channels::*;
pub use clients::Clients;
pub use cursors::Cursors;
pub use departure::Departure;
pub use socket::Socket;

/// The parts that every connection uses. They are set once, and each guards its own state.
pub struct Agent {
    pub node: rumorwire::Node,
    pub addresses: crate::json::Addresses,
    pub access: Access,
    pub clients: Clients,
    pub budget: Arc<Budget>,
    pub channels: Arc<Channels>,
    pub cursors: Cursors,
    pub departure: Departure,
    pub log_lines_dropped: fn() -> u64,
}
