//! Dialling peers, accepting them, and picking one connection as the link to each.
//!
//! Two nodes may dial each other at once. The node with the higher id then *decides*: it picks one
//! connection and sends `Use` on it. The other connection is the *spare*, and its dialer closes it.
//! No frame travels before `Use`, so none is lost with the spare.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rumorwire_core::services::reach::Reach;
use rumorwire_core::{Features, Host, Loss, PeerId};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::AbortHandle;
use tokio::time::{sleep, timeout};

use super::learn::learn_addr;
use super::link::run_link;
use crate::net::codec::Packet;
use crate::net::connection::{self, Connection};
use crate::net::hello::Hello;
use crate::net::links::LinkId;
use crate::runtime::shared::Shared;
use crate::runtime::state::State;

/// How long TLS and the greeting may take. It is long, since a busy peer is not a dead one.
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
/// How long TCP may take to connect when an address is checked. A slow path is no wrong address.
const CHECK_TIME: Duration = Duration::from_secs(5);
/// How many of a peer's addresses are tried.
pub(super) const MAX_ADDRESSES: usize = 8;
/// Past this many handshakes the oldest is dropped, so idle connections cannot lock peers out.
const MAX_HANDSHAKES: usize = 512;
/// The pause after a failed accept, which mostly means that no file descriptor is free.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Dials the peer of a link that has frames waiting, at each of its addresses in turn.
pub(super) async fn dial(shared: Arc<Shared>, link: LinkId, addr: String) {
    let addrs = shared.resolver().member(&addr).await.unwrap_or_default();
    let mut losses = Vec::from_iter((addrs.len() > MAX_ADDRESSES).then_some(Loss::Unreachable));
    for addr in addrs.into_iter().take(MAX_ADDRESSES) {
        losses.push(match connect(&shared, addr).await {
            Ok(found) if found == link.peer => return,
            Ok(_) => Loss::Refused,
            Err(error) => connection::loss(error),
        });
    }
    shared.with(|state| state.on_link_lost(link, overall(&losses)));
}

/// What the failed dials of a peer's addresses say together. It is gone only if all say so.
fn overall(losses: &[Loss]) -> Loss {
    if losses.contains(&Loss::Broken) {
        Loss::Broken
    } else if !losses.is_empty() && losses.iter().all(|&loss| loss == Loss::Refused) {
        Loss::Refused
    } else {
        Loss::Unreachable
    }
}

/// Dials a lost peer's address, and tells the engine if any node of this cluster answers.
pub(super) async fn redial(shared: Arc<Shared>, lost: PeerId, addr: String) {
    for addr in addresses(&shared, &addr).await {
        if let Ok(found) = connect(&shared, addr).await {
            return shared.with(|state| {
                let (engine, io) = state.engine_io();
                engine.on_found(lost, found, io);
            });
        }
    }
}

/// Finds out for a peer whether it answers at an address. No link comes of that.
pub(super) async fn dial_back(shared: Arc<Shared>, peer: PeerId, addr: String) {
    let (trust, ours) = shared.with(|state| {
        (state.keys().trust(), Hello { is_check: true, ..Hello::new(state.engine()) })
    });
    let (mut reached, mut losses) = (false, Vec::new());
    for addr in addresses(&shared, &addr).await {
        let attempt = async {
            let (mut connection, tls_time) =
                connection::dial_within(CHECK_TIME, addr, &trust).await?;
            connection::greet(&mut connection, &ours, tls_time).await
        };
        losses.push(match timeout(HANDSHAKE_TIME, attempt).await {
            Ok(Ok((theirs, _))) if theirs.id == peer => {
                reached = true;
                break;
            }
            Ok(Ok(_)) => Loss::Refused,
            Ok(Err(error)) => connection::loss(error),
            Err(_) => Loss::Unreachable,
        });
    }
    shared.with(|state| {
        let is_listed = state.addr_of(peer).as_ref() == Some(&addr);
        let (engine, io) = state.engine_io();
        if !reached && overall(&losses) == Loss::Refused && is_listed && io.links().is_up(peer) {
            engine.note_firewall(peer, io.now());
        }
        state.call(|reach: &mut Reach, cx| reach.report(peer, addr, reached, cx));
    });
}

async fn addresses(shared: &Shared, addr: &str) -> impl Iterator<Item = SocketAddr> + use<> {
    shared.resolver().member(addr).await.unwrap_or_default().into_iter().take(MAX_ADDRESSES)
}

pub(super) async fn connect(shared: &Arc<Shared>, addr: SocketAddr) -> io::Result<PeerId> {
    let trust = shared.with(|state| state.keys().trust());
    let attempt = async { establish(shared, connection::dial(addr, &trust).await?, true).await };
    timeout(HANDSHAKE_TIME, attempt).await?.inspect_err(|error| {
        if error.kind() == io::ErrorKind::InvalidData {
            shared.complain(format!("the peer at {addr} refused this node: {error}"));
        }
    })
}

pub(crate) async fn listen(shared: Arc<Shared>, listener: TcpListener) {
    let mut handshakes: VecDeque<AbortHandle> = VecDeque::new();
    loop {
        match listener.accept().await {
            Ok((stream, from)) => {
                handshakes.retain(|handshake| !handshake.is_finished());
                if handshakes.len() >= MAX_HANDSHAKES {
                    handshakes.pop_front().inspect(|oldest| oldest.abort());
                }
                handshakes.extend(shared.spawn(|shared| admit(shared, stream, from)));
            }
            Err(error) => {
                shared.complain(format!("cannot accept peers for now: {error}"));
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

async fn admit(shared: Arc<Shared>, stream: TcpStream, from: SocketAddr) {
    let trust = || shared.with(|state| state.keys().trust());
    let attempt =
        async { establish(&shared, connection::accept(stream, trust).await?, false).await };
    // Only refusals are logged. Port scans and health checks just hang up.
    if let Ok(Err(error)) = timeout(HANDSHAKE_TIME, attempt).await
        && error.kind() == io::ErrorKind::InvalidData
    {
        shared.complain(format!("refused a connection from {}: {error}", from.ip()));
    }
}

/// Greets the other end, and returns who it is. On return there is a link to that process,
/// unless it is this one or has only checked this node's address.
async fn establish(
    shared: &Arc<Shared>,
    (mut connection, tls_time): (Connection, Duration),
    is_dialer: bool,
) -> io::Result<PeerId> {
    let local_addr = learn_addr(shared, connection.get_ref().0.get_ref().local_addr()?);
    let ours = shared.with(|state| Hello::new(state.engine()));
    let (theirs, round_trip) = connection::greet(&mut connection, &ours, tls_time).await?;
    let peer = theirs.id;
    if peer == ours.id || theirs.is_check {
        return Ok(peer);
    }
    shared.with(|state| {
        state.io().meet(peer, theirs.profile.0.clone());
        if let Some(text) = ours.disagreement(&theirs) {
            state.io().disagree(peer, text);
        }
    });

    let (decides, features) = (ours.id > peer, Features::from_bits(theirs.features));
    let is_linked = |state: &mut State| state.io().links().is_up(peer);
    // Makes the connection the link, or gives it back if the node does not want it.
    let install = |connection, replace: bool| {
        let connect = |state: &mut State| {
            if !state.life().is_member() || (is_linked(state) && !replace) {
                return None;
            }
            state.notify();
            let (engine, io) = state.engine_io();
            if io.links().is_up(peer) {
                io.links().remove(peer);
                engine.on_link_lost(peer, Loss::Broken, io);
            }
            let now = io.now();
            Some(io.links().connect(peer, (round_trip, features), now))
        };
        let Some(link) = shared.with(connect) else { return Some(connection) };
        let task = shared.spawn(|shared| run_link(shared, link, connection, decides))?;
        shared.with(|state| {
            state.io().links().set_task(link, task);
            if let Some(addr) = local_addr {
                state.call(|reach: &mut Reach, cx| {
                    reach.note_local_addr(peer, addr.to_string(), cx)
                });
            }
        });
        None
    };
    let spare = if decides { install(connection, false) } else { Some(connection) };
    let Some(mut spare) = spare.filter(|_| !(decides && is_dialer)) else { return Ok(peer) };
    let is_chosen = if decides {
        connection::stays_open(&mut spare, round_trip).await
    } else {
        let linked = shared.until(|state| is_linked(state).then_some(()));
        tokio::select! {
            biased;
            packet = connection::receive(&mut spare) => matches!(packet, Ok(Some(Packet::Use))),
            _ = linked, if is_dialer => false,
        }
    };
    if is_chosen {
        install(spare, true);
    }
    let has_link = shared.with(is_linked);
    if has_link || !is_dialer { Ok(peer) } else { Err(io::ErrorKind::ConnectionAborted.into()) }
}

#[cfg(test)]
mod tests {
    use super::Loss::{self, *};
    use super::overall;

    #[test]
    fn a_peer_is_gone_only_if_all_its_addresses_say_so() {
        let cases: [(&[Loss], Loss); 5] = [
            (&[Refused, Refused], Refused),
            (&[Unreachable, Refused], Unreachable),
            (&[Refused, Unreachable], Unreachable),
            (&[Unreachable, Broken, Refused], Broken),
            (&[], Unreachable),
        ];
        for (losses, expected) in cases {
            assert_eq!(overall(losses), expected, "{losses:?}");
        }
    }
}
