//! The address that the node advertises: changing it, and warning of one that peers do not reach.

use rumorwire_core::services::reach::Reach;
use rumorwire_core::wire::roster::Profile;

use super::state::State;

/// Gives the node a new address, and tells the cluster. `why` is for the log.
pub(super) fn advertise(state: &mut State, addr: String, why: &'static str) {
    let (engine, io) = state.engine_io();
    let line = format!("advertising {addr}, {why}");
    io.log(move || tracing::info!("{line}"));
    engine.set_profile(Profile { addr, ..Profile::clone(engine.profile()) }, io);
    io.meet(engine.id(), engine.profile().clone());
    state.call(Reach::on_moved);
}

/// What an operator should read, while some peers cannot reach the advertised address.
pub(crate) fn warning(state: &State) -> Option<String> {
    let peers = state.engine().service().map(Reach::unreached_by).filter(|it| !it.is_empty())?;
    let names = peers.iter().map(|&peer| state.name_of(peer).escape_debug().to_string());
    Some(format!(
        "{} cannot reach this node at {}. Set --advertise to an address that peers can dial, and \
         check that --bind and any firewall let them in",
        Vec::from_iter(names).join(", "),
        state.engine().profile().addr,
    ))
}

/// Logs that the warning has begun or ended.
pub(super) fn log_warning(state: &mut State) {
    match warning(state) {
        Some(text) => state.io().warn(text),
        None => state.io().log(|| tracing::info!("the warning about this node's address is over")),
    }
}
