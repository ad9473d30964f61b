//! A node that is bound to all addresses learns from its connections which one to advertise.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::net::address::{is_foreign, why_undialable};
use crate::runtime::address::advertise;
use crate::runtime::shared::Shared;

/// Advertises a connection's local address, if the present one is plainly worse. Returns the
/// address if other hosts might reach the node there, so that peers can compare the two.
pub(super) fn learn_addr(shared: &Arc<Shared>, local_addr: SocketAddr) -> Option<SocketAddr> {
    let (config, ip) = (shared.config(), local_addr.ip().to_canonical());
    let is_listened_on = ip.is_ipv4() || config.local_addr.ip().to_canonical().is_ipv6();
    if !config.learns_addr || !is_listened_on || why_undialable(ip).is_some() {
        return None;
    }
    let seen = SocketAddr::new(ip, config.local_addr.port());
    let present = shared.with(|state| state.engine().profile().addr.clone());
    let present_ip = present.parse::<SocketAddr>().ok()?.ip().to_canonical();
    // Loopback serves only until a connection shows an address that others can reach too.
    let is_better = present_ip.is_unspecified()
        || (ip != present_ip
            && !ip.is_loopback()
            && (present_ip.is_loopback() || is_foreign(present_ip)));
    if is_better {
        let is_moved = shared.with(|state| {
            let is_unchanged = state.engine().profile().addr == present;
            if is_unchanged {
                advertise(state, seen.to_string(), "the local address of a peer connection");
            }
            is_unchanged
        });
        // Another connection has changed the address meanwhile, so compare with that.
        if !is_moved {
            return learn_addr(shared, local_addr);
        }
    }
    (!ip.is_loopback()).then_some(seen)
}
