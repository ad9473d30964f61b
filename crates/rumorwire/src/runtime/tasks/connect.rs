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

use rumorwire_core::wire::roster::Profile;
use rumorwire_core::{Features, Host, Loss, PeerId};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::AbortHandle;
use tokio::time::{sleep, timeout};

use super::link::run_link;
use crate::net::address::resolve;
use crate::net::codec::Packet;
use crate::net::connection::{self, Connection};
use crate::net::hello::Hello;
use crate::net::links::LinkId;
use crate::runtime::shared::{Config, Shared};
use crate::runtime::state::State;

/// How long TLS and the greeting may take. It is long, since a busy peer is not a dead one.
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
/// How many of a peer's addresses are tried.
const MAX_ADDRESSES: usize = 8;
/// Past this many handshakes the oldest is dropped, so idle connections cannot lock peers out.
const MAX_HANDSHAKES: usize = 512;
/// The pause after a failed accept, which mostly means that no file descriptor is free.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Dials the peer of a link that has frames waiting.
pub(super) async fn dial(shared: Arc<Shared>, link: LinkId, addr: String) {
    let loss = match reach(&shared, &addr).await {
        Ok(found) if found == link.peer => return,
        Ok(_) => Loss::Refused,
        Err(error) => connection::loss(error),
    };
    shared.with(|state| state.on_link_lost(link, loss));
}

/// Dials a lost peer's address, and tells the engine if any node of this cluster answers.
pub(super) async fn redial(shared: Arc<Shared>, lost: PeerId, addr: String) {
    if let Ok(found) = reach(&shared, &addr).await {
        shared.with(|state| {
            let (engine, io) = state.engine_io();
            engine.on_found(lost, found, io);
        });
    }
}

/// Connects to the first of a name's addresses that answers.
async fn reach(shared: &Arc<Shared>, addr: &str) -> io::Result<PeerId> {
    let mut outcome = Err(io::ErrorKind::NotFound.into());
    for addr in resolve(addr).await?.take(MAX_ADDRESSES) {
        outcome = connect(shared, addr).await;
        if outcome.is_ok() {
            break;
        }
    }
    outcome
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
/// unless it is this one.
async fn establish(
    shared: &Arc<Shared>,
    (mut connection, tls_time): (Connection, Duration),
    is_dialer: bool,
) -> io::Result<PeerId> {
    let local_addr = connection.get_ref().0.get_ref().local_addr()?;
    let ours = shared.with(|state| {
        learn_addr(state, shared.config(), local_addr);
        Hello::new(state.engine())
    });
    let (theirs, round_trip) = connection::greet(&mut connection, &ours, tls_time).await?;
    let peer = theirs.id;
    if peer == ours.id {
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
        shared.with(|state| state.io().links().set_task(link, task));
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

/// A node that is bound to all addresses advertises the local address of a connection.
fn learn_addr(state: &mut State, config: &Config, local_addr: SocketAddr) {
    // Loopback serves only until a connection shows an address that others can reach too.
    let rank = |addr: SocketAddr| (!addr.ip().is_unspecified(), !addr.ip().is_loopback());
    let seen = SocketAddr::new(local_addr.ip().to_canonical(), config.local_addr.port());
    let (engine, io) = state.engine_io();
    if config.learns_addr && engine.profile().addr.parse().is_ok_and(|it| rank(seen) > rank(it)) {
        io.log(move || {
            tracing::info!("advertising {seen}, the local address of a peer connection")
        });
        let profile = Profile { addr: seen.to_string(), ..Profile::clone(engine.profile()) };
        engine.set_profile(profile, io);
        io.meet(engine.id(), engine.profile().clone());
    }
}
