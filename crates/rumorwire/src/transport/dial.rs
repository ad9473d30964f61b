//! Dialling: peers that the engine sends to, and peers that were lost.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rumorwire_core::{Loss, PeerId};
use tokio::net::{TcpStream, lookup_host};
use tokio::time::{Instant, timeout};
use tokio_rustls::TlsConnector;

use super::codec::invalid;
use super::handshake::{HANDSHAKE_TIME, establish};
use super::listen::complain;
use crate::driver::{LinkId, Shared};

/// Long enough for one lost SYN.
const CONNECT_TIME: Duration = Duration::from_secs(2);
const RESOLVE_TIME: Duration = Duration::from_secs(5);
/// How many of a peer's addresses are tried.
const MAX_ADDRESSES: usize = 8;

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

pub(super) async fn resolve(addr: &str) -> io::Result<impl Iterator<Item = SocketAddr>> {
    timeout(RESOLVE_TIME, lookup_host(addr.to_owned())).await?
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

/// Tries each trusted key, as the peer may have slept through a rotation.
pub(super) async fn connect(shared: &Arc<Shared>, addr: SocketAddr) -> io::Result<PeerId> {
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
