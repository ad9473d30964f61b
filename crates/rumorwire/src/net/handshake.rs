//! After TLS: the exchange of greetings, and the wait to learn if a connection becomes the link.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt};
use tokio::time::{Instant, timeout_at};

use super::codec::{self, Decoder, Packet, invalid};
use super::connection::Connection;
use super::hello::Hello;

/// If a dialer keeps a second connection open for this long, it has lost the first.
const SPARE_TIME: Duration = Duration::from_millis(500);
/// A handshake can be held up by more than the network.
const LONGEST_ROUND_TRIP: Duration = Duration::from_millis(400);

/// Swaps greetings. Returns the peer's, and the round trip as measured by that and by TLS.
pub(crate) async fn greet(
    connection: &mut Connection,
    ours: &Hello,
    tls_time: Duration,
) -> io::Result<(Box<Hello>, Duration)> {
    let (began, mut packet) = (Instant::now(), Vec::new());
    codec::put_hello(&mut packet, ours);
    connection.write_all(&packet).await?;
    connection.flush().await?;
    let Some(Packet::Hello(theirs)) = receive(connection).await? else {
        return Err(invalid("it did not say who it is"));
    };
    theirs.check().map_err(invalid)?;
    Ok((theirs, began.elapsed().max(tls_time).min(LONGEST_ROUND_TRIP)))
}

/// Waits for the peer's decision, and returns whether it picked this connection.
pub(crate) async fn is_picked(connection: &mut Connection) -> bool {
    matches!(receive(connection).await, Ok(Some(Packet::Use)))
}

/// Whether the peer keeps a spare connection open and silent. The connection may become the
/// link, so the time ends only between packets: a dropped read would lose a part of one.
pub(crate) async fn stays_open(connection: &mut Connection, round_trip: Duration) -> bool {
    let end = Instant::now() + SPARE_TIME + 2 * round_trip;
    while timeout_at(end, connection.fill_buf()).await.is_ok() {
        if !matches!(Decoder::default().read(connection).await, Ok(Some((Packet::Unknown, _)))) {
            return false;
        }
    }
    true
}

async fn receive(connection: &mut Connection) -> io::Result<Option<Packet>> {
    loop {
        match Decoder::default().read(connection).await? {
            Some((Packet::Unknown, _)) => {}
            other => return Ok(other.map(|(packet, _)| packet)),
        }
    }
}
