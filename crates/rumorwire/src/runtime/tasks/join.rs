//! Joining a cluster while the node runs, through an address that a user gives.

use std::sync::Arc;
use std::time::Duration;

use rumorwire_core::PeerId;
use tokio::time::timeout;

use super::connect::{MAX_ADDRESSES, connect};
use crate::net::address;
use crate::runtime::shared::Shared;
use crate::runtime::state::State;
use crate::{Error, Result};

/// How long the two rosters may take to merge, once there is a link.
const MERGING_TIME: Duration = Duration::from_secs(10);

/// Joins the cluster of the first other node that answers at `HOST[:PORT]`, and returns its id.
pub(crate) async fn join(shared: &Arc<Shared>, text: &str) -> Result<PeerId> {
    let name = address::seed(text)?;
    let failure = |cause: &str| Error::Unreachable(format!("cannot join {name}: {cause}"));
    let addrs = shared.resolver().member(&name).await.map_err(|it| failure(&it.to_string()))?;
    let (me, mut cause) = (shared.while_running(|it| it.engine().id())?, None);
    for addr in addrs.into_iter().take(MAX_ADDRESSES) {
        match connect(shared, addr).await {
            Ok(peer) if peer != me => {
                shared.while_running(|state| enter(state, peer))??;
                let merged =
                    timeout(MERGING_TIME, shared.until(|state| has_met(state, peer))).await;
                return merged
                    .map_err(|_| failure("it answered, but did not take this node in"))?;
            }
            Ok(_) => cause = Some(Error::Refused(format!("{name} is this node's own address"))),
            Err(error) => cause = cause.or_else(|| Some(failure(&error.to_string()))),
        }
    }
    Err(cause.unwrap_or_else(|| failure("the name has no address")))
}

fn enter(state: &mut State, contact: PeerId) -> Result<()> {
    let name = state.name_of(contact);
    let (engine, io) = state.engine_io();
    if name == engine.profile().name {
        return Err(Error::Refused(format!("the node there is named `{name}` too")));
    }
    if !engine.members().is_some_and(|members| members.is_live(contact)) {
        engine.join(contact, io);
    }
    Ok(())
}

fn has_met(state: &State, contact: PeerId) -> Option<PeerId> {
    let engine = state.engine();
    let is_listed = engine.members().is_none_or(|members| members.is_live(contact));
    (is_listed && !engine.neighbors().is_empty()).then_some(contact)
}
