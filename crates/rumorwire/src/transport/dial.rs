//! Dialling: peers that the engine sends to, peers that were lost, and seeds.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rand::seq::SliceRandom;
use rumorwire_core::{Loss, PeerId};
use tokio::net::{TcpStream, lookup_host};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout};
use tokio_rustls::TlsConnector;

use super::codec::invalid;
use super::handshake::{HANDSHAKE_TIME, establish};
use super::listen::complain;
use crate::driver::{LinkId, Shared};

/// Long enough for one lost SYN.
const CONNECT_TIME: Duration = Duration::from_secs(2);
const RESOLVE_TIME: Duration = Duration::from_secs(5);
/// How many of the seeds' addresses one round dials, when the node is alone and when it is not.
const SEEDS_WHEN_ALONE: usize = 8;
const SEEDS_OTHERWISE: usize = 2;
/// More than one, so that nodes which start together do not pair off.
const SEEDS_JOINED: usize = 3;

/// Dials the peer of a link that has frames waiting.
pub(crate) async fn dial(shared: Arc<Shared>, link: LinkId, addr: String) {
    let loss = match reach(&shared, &addr).await {
        Ok(found) if found == link.peer => return,
        Ok(_) => Loss::Refused,
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => Loss::Refused,
        // Something is there that hung up, such as a process in the middle of dying.
        Err(error) if is_hangup(&error) => Loss::Broken,
        Err(_) => Loss::Unreachable,
    };
    shared.with(|state| state.on_link_lost(link, loss));
}

/// Looks whether any node of this cluster is at a lost peer's address.
pub(crate) async fn redial(shared: Arc<Shared>, lost: PeerId, addr: String) {
    if let Ok(found) = reach(&shared, &addr).await {
        shared.with(|state| state.engine.on_found(lost, found, &mut state.io));
    }
}

/// Resolves the seeds anew, and dials some of their addresses.
pub(crate) async fn dial_seeds(shared: Arc<Shared>) {
    let (mut addrs, mut all_resolved) = (Vec::new(), true);
    for seed in &shared.config.seeds {
        match resolve(seed).await {
            Ok(found) => addrs.extend(found),
            Err(error) => {
                all_resolved = false;
                complain(
                    &shared,
                    format!("cannot resolve the seed {seed}, and will retry: {error}"),
                );
            }
        }
    }
    addrs.sort_unstable();
    addrs.dedup();
    let seeds = addrs.clone();
    for peer in &shared.config.known_peers {
        addrs.extend(resolve(peer).await.into_iter().flatten().filter(|it| !seeds.contains(it)));
    }
    let (me, is_alone) = shared.with(|state| {
        addrs.shuffle(&mut state.io.rng);
        (state.engine.id(), state.engine.neighbors().is_empty())
    });

    let mut dials = JoinSet::new();
    for &addr in addrs.iter().take(if is_alone { SEEDS_WHEN_ALONE } else { SEEDS_OTHERWISE }) {
        let shared = shared.clone();
        dials.spawn(async move { (addr, connect(&shared, addr).await) });
    }
    let (mut joined, mut own) = (0, 0);
    while let Some(Ok((addr, outcome))) = dials.join_next().await {
        match outcome {
            Ok(seed) if seed == me => own += 1,
            Ok(seed) if joined < SEEDS_JOINED => {
                joined += 1;
                shared.with(|state| state.engine.on_seed(seed, &mut state.io));
            }
            Err(error)
                if is_alone
                    && seeds.contains(&addr)
                    && error.kind() != io::ErrorKind::InvalidData =>
            {
                complain(&shared, format!("cannot reach the seed {addr}, and will retry: {error}"));
            }
            Ok(_) | Err(_) => {}
        }
    }
    shared.with(|state| {
        state.is_dialing_seeds = false;
        // Remembered peers may all be gone for good, so a node does not wait for them.
        if all_resolved && joined == 0 && (seeds.is_empty() || is_only_seed(own, &seeds)) {
            state.engine.on_seed(me, &mut state.io);
        }
    });
}

/// A name such as `localhost` also has addresses of a family that this node does not listen on.
fn is_only_seed(own: usize, addrs: &[SocketAddr]) -> bool {
    let is_twin = |a: &SocketAddr, b: &SocketAddr| {
        a.port() == b.port() && a.is_ipv4() != b.is_ipv4() && a.ip().is_loopback()
    };
    own > 0 && (own == addrs.len() || matches!(addrs, [a, b] if is_twin(a, b)))
}

async fn resolve(addr: &str) -> io::Result<impl Iterator<Item = SocketAddr>> {
    timeout(RESOLVE_TIME, lookup_host(addr.to_owned())).await?
}

/// Connects to the first of a name's addresses that answers.
async fn reach(shared: &Arc<Shared>, addr: &str) -> io::Result<PeerId> {
    let mut outcome = Err(io::ErrorKind::NotFound.into());
    for addr in resolve(addr).await?.take(SEEDS_WHEN_ALONE) {
        outcome = connect(shared, addr).await;
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}

/// Tries each trusted key, as the peer may have slept through a rotation.
async fn connect(shared: &Arc<Shared>, addr: SocketAddr) -> io::Result<PeerId> {
    let trust = shared.with(|state| state.trust.clone());
    let attempts = async {
        for credentials in trust.credentials() {
            let stream = timeout(CONNECT_TIME, TcpStream::connect(addr)).await??;
            let (connector, began) =
                (TlsConnector::from(credentials.client.clone()), Instant::now());
            match connector.connect(credentials.name.clone(), super::socket(stream)?).await {
                Ok(stream) => return establish(shared, stream.into(), began.elapsed(), true).await,
                Err(error) if is_other_key(&error) => {}
                Err(error) => return Err(error),
            }
        }
        Err(invalid(
            "it trusts none of this node's cluster keys: it is of another cluster, or the key is \
             wrong or was removed",
        ))
    };
    let outcome = timeout(HANDSHAKE_TIME, attempts).await?;
    if let Some(error) = outcome.as_ref().err().filter(|it| it.kind() == io::ErrorKind::InvalidData)
    {
        complain(shared, format!("the peer at {addr} refused this node: {error}"));
    }
    outcome
}

fn is_other_key(error: &io::Error) -> bool {
    let cause = error.get_ref().and_then(|cause| cause.downcast_ref());
    matches!(cause, Some(rustls::Error::InvalidCertificate(_)))
}

fn is_hangup(error: &io::Error) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, UnexpectedEof};
    matches!(error.kind(), BrokenPipe | ConnectionAborted | ConnectionReset | UnexpectedEof)
}
