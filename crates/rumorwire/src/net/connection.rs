//! Opening a connection from either end: TCP, TLS, and the exchange of greetings.
//!
//! An error of the kind `InvalidData` is a refusal, whose text an operator should read.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rumorwire_core::Loss;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::{Instant, timeout, timeout_at};
use tokio_rustls::{LazyConfigAcceptor, TlsConnector};

use super::codec::{self, Decoder, Packet, invalid};
use super::hello::Hello;
use super::socket::{Socket, socket};
use super::trust::Trust;

/// Long enough for one lost SYN.
const CONNECT_TIME: Duration = Duration::from_secs(2);
const BACKLOG: u32 = 1024;
/// If a peer keeps a spare connection open for this long, it must have lost the one in use.
const SPARE_TIME: Duration = Duration::from_millis(500);
/// Caps the measured round trip, since a busy peer also delays a handshake.
const LONGEST_ROUND_TRIP: Duration = Duration::from_millis(400);

pub(crate) type Connection = tokio_rustls::TlsStream<Socket>;

pub(crate) fn bind(addr: SocketAddr) -> io::Result<TcpListener> {
    let socket = if addr.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // A restart must not wait for the last process's connections to time out.
    #[cfg(unix)]
    socket.set_reuseaddr(true)?;
    socket.bind(addr)?;
    socket.listen(BACKLOG)
}

/// Dials an address, and returns the connection with the time that TLS took.
///
/// It tries each trusted key, as the peer may have been away during a rotation.
pub(crate) async fn dial(addr: SocketAddr, trust: &Trust) -> io::Result<(Connection, Duration)> {
    dial_within(CONNECT_TIME, addr, trust).await
}

/// As [`dial`], with this long for TCP to connect.
pub(crate) async fn dial_within(
    connect_time: Duration,
    addr: SocketAddr,
    trust: &Trust,
) -> io::Result<(Connection, Duration)> {
    for credentials in trust.credentials() {
        let stream = timeout(connect_time, TcpStream::connect(addr)).await??;
        let (connector, began) = (TlsConnector::from(credentials.client.clone()), Instant::now());
        match connector.connect(credentials.name.clone(), socket(stream)).await {
            Ok(stream) => return Ok((stream.into(), began.elapsed())),
            Err(error) => match error.get_ref().and_then(|cause| cause.downcast_ref()) {
                Some(rustls::Error::InvalidCertificate(_)) => {}
                _ => return Err(error),
            },
        }
    }
    Err(invalid(
        "it trusts none of this node's cluster keys: it is of another cluster, or the key is \
         wrong or was removed",
    ))
}

/// Accepts TLS from a dialer. It calls `trust` only once the dialer has named its key.
pub(crate) async fn accept(
    stream: TcpStream,
    trust: impl FnOnce() -> Arc<Trust>,
) -> io::Result<(Connection, Duration)> {
    let opening = LazyConfigAcceptor::new(Default::default(), socket(stream)).await;
    let opening = opening.map_err(|error| match error.kind() {
        io::ErrorKind::InvalidData | io::ErrorKind::InvalidInput => {
            invalid("it does not speak TLS, so it is no Rumorwire node")
        }
        _ => error,
    })?;
    let trust = trust();
    let name = opening.client_hello().server_name().map(str::to_owned);
    let known =
        name.and_then(|name| trust.credentials().iter().find(|it| it.name.to_str() == name));
    // For an unknown key, go on with another. The dialer's check then fails, which tells it why.
    let credentials = known.or(trust.credentials().first()).ok_or(io::ErrorKind::NotFound)?;
    let began = Instant::now();
    let connection = opening.into_stream(credentials.server.clone()).await;
    if known.is_none() {
        return Err(invalid("its cluster key is not one that this node trusts"));
    }
    Ok((connection?.into(), began.elapsed()))
}

/// Swaps greetings. Returns the peer's, and the round trip as measured by that and by TLS.
pub(crate) async fn greet(
    connection: &mut Connection,
    ours: &Hello,
    tls_time: Duration,
) -> io::Result<(Box<Hello>, Duration)> {
    let (began, mut packet) = (Instant::now(), Vec::new());
    codec::put(&mut packet, codec::HELLO, ours);
    connection.write_all(&packet).await?;
    connection.flush().await?;
    let Some(Packet::Hello(theirs)) = receive(connection).await? else {
        return Err(invalid("it did not say who it is"));
    };
    theirs.check().map_err(invalid)?;
    Ok((theirs, began.elapsed().max(tls_time).min(LONGEST_ROUND_TRIP)))
}

/// Whether the peer keeps a spare connection open and silent. The wait times out only between
/// packets, because the connection may become the link, and must not lose part of a packet.
pub(crate) async fn stays_open(connection: &mut Connection, round_trip: Duration) -> bool {
    let end = Instant::now() + SPARE_TIME + 2 * round_trip;
    while timeout_at(end, connection.fill_buf()).await.is_ok() {
        if !matches!(Decoder::default().read(connection).await, Ok(Some((Packet::Unknown, _)))) {
            return false;
        }
    }
    true
}

/// The next packet of a kind that this release knows.
pub(crate) async fn receive(connection: &mut Connection) -> io::Result<Option<Packet>> {
    loop {
        match Decoder::default().read(connection).await? {
            Some((Packet::Unknown, _)) => {}
            other => return Ok(other.map(|(packet, _)| packet)),
        }
    }
}

/// What a failed dial says about the peer.
pub(crate) fn loss(error: io::Error) -> Loss {
    use io::ErrorKind::*;
    match error.kind() {
        ConnectionRefused => Loss::Refused,
        // Something is there that hung up, such as a process in the middle of dying.
        BrokenPipe | ConnectionAborted | ConnectionReset | UnexpectedEof => Loss::Broken,
        _ => Loss::Unreachable,
    }
}
