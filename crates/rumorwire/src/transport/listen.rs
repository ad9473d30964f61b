//! The peer port.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep, timeout};
use tokio_rustls::LazyConfigAcceptor;

use super::codec::invalid;
use super::handshake::{HANDSHAKE_TIME, establish};
use crate::driver::Shared;

const BACKLOG: u32 = 1024;
/// Past this many handshakes at once the oldest is dropped, so idle connections lock no one out.
const MAX_HANDSHAKES: usize = 512;
/// The pause after a failed accept, which mostly means that no file descriptor is free.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub(crate) fn bind(addr: SocketAddr) -> io::Result<TcpListener> {
    let socket = if addr.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // A restart must not wait for the last process's connections to time out.
    #[cfg(unix)]
    socket.set_reuseaddr(true)?;
    socket.bind(addr)?;
    socket.listen(BACKLOG)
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
                complain(&shared, format!("cannot accept peers for now: {error}"));
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

async fn admit(shared: Arc<Shared>, stream: TcpStream, from: SocketAddr) {
    // Port scans and health checks just hang up, and are not worth a line.
    if let Ok(Err(error)) = timeout(HANDSHAKE_TIME, accept(&shared, stream)).await
        && error.kind() == io::ErrorKind::InvalidData
    {
        complain(&shared, format!("refused a connection from {}: {error}", from.ip()));
    }
}

async fn accept(shared: &Arc<Shared>, stream: TcpStream) -> io::Result<()> {
    let opening = LazyConfigAcceptor::new(Default::default(), super::socket(stream)?).await;
    let opening = opening.map_err(|error| match error.kind() {
        io::ErrorKind::InvalidData | io::ErrorKind::InvalidInput => {
            invalid("it does not speak TLS, so it is no Rumorwire node")
        }
        _ => error,
    })?;
    let trust = shared.with(|state| state.trust.clone());
    let known = opening.client_hello().server_name().and_then(|name| trust.named(name));
    // Going on under another key shows the dialer what is wrong, as its own check then fails.
    let Some(credentials) = known.or(trust.credentials().first()) else { return Ok(()) };
    let began = Instant::now();
    let connection = opening.into_stream(credentials.server.clone()).await;
    if known.is_none() {
        return Err(invalid("its cluster key is not one that this node trusts"));
    }
    establish(shared, connection?.into(), began.elapsed(), false).await.map(drop)
}

pub(super) fn complain(shared: &Shared, text: String) {
    shared.with(|state| state.io.directory.complain(text, state.io.now));
}
