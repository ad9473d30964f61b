//! After TLS: who the two ends are, and whether this connection becomes their link.
//!
//! Two nodes may dial each other at once. The one with the higher id then picks a connection and
//! sends `Use` on it, and whoever dialled the other closes that. No frame travels before `Use`,
//! so none is lost with the spare.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rumorwire_core::wire::roster::{MAX_NAME_BYTES, Profile};
use rumorwire_core::{Features, PeerId, wire};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt};
use tokio::time::{Instant, timeout_at};

use super::codec::{self, Decoder, Packet, invalid};
use super::{Connection, link};
use crate::driver::{Shared, State};

/// The protocol that this release speaks. Added fields and kinds of message do not raise it.
const VERSION: u32 = 1;
/// The oldest that it can form a cluster with.
const OLDEST_VERSION: u32 = 1;
/// How long TLS and the greeting may take. It is long, since a busy peer is not a dead one.
pub(super) const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
/// If a dialer keeps a second connection open for this long, it has lost the first.
const SPARE_TIME: Duration = Duration::from_millis(500);
/// A handshake can be held up by more than the network.
const LONGEST_ROUND_TRIP: Duration = Duration::from_millis(400);

/// The first packet in each direction.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Hello {
    #[prost(uint32, tag = "1")]
    pub version: u32,
    #[prost(uint32, tag = "2")]
    pub oldest_version: u32,
    /// The sender's [`Features`].
    #[prost(uint64, tag = "3")]
    pub features: u64,
    #[prost(fixed64, tag = "4")]
    pub id: PeerId,
    #[prost(message, required, tag = "5")]
    pub profile: wire::Shared<Profile>,
    /// By each topic rule's pattern, its protocol. The default's pattern is empty.
    #[prost(btree_map = "string, string", tag = "6")]
    pub protocols: std::collections::BTreeMap<String, String>,
}

/// Greets the other end, and returns who it is. On return there is a link to that process,
/// unless it is this one.
pub(super) async fn establish(
    shared: &Arc<Shared>,
    mut connection: Connection,
    tls_time: Duration,
    is_dialer: bool,
) -> io::Result<PeerId> {
    let local_addr = connection.get_ref().0.get_ref().local_addr()?;
    let ours = shared.with(|state| state.hello(shared, local_addr));
    let began = Instant::now();
    let mut packet = Vec::new();
    codec::put_hello(&mut packet, &ours);
    send(&mut connection, &packet).await?;
    let Some(Packet::Hello(theirs)) = receive(&mut connection).await? else {
        return Err(invalid("it did not say who it is"));
    };
    let round_trip = began.elapsed().max(tls_time).min(LONGEST_ROUND_TRIP);
    check(&theirs)?;
    let peer = theirs.id;
    if peer == ours.id {
        return Ok(peer);
    }
    shared.with(|state| state.on_hello(&ours, &theirs));

    let (mut connection, decides) = (Some(connection), ours.id > peer);
    // Takes the connection, if it is still there and the state allows.
    let install = |state: &mut State, connection: &mut Option<Connection>, replace: bool| {
        let is_wanted = state.is_member() && (replace || !state.io.links.is_up(peer));
        if let Some(connection) = connection.take_if(|_| is_wanted) {
            state.on_connected(peer, round_trip, Features::from_bits(theirs.features), |id| {
                shared.spawn(|shared| link::run(shared, id, connection, decides))
            });
        }
    };
    if decides {
        shared.with(|state| install(state, &mut connection, false));
    }
    let Some(spare) = connection.as_mut().filter(|_| !(decides && is_dialer)) else {
        return Ok(peer);
    };
    let is_chosen = if decides {
        stays_open(spare, SPARE_TIME + 2 * round_trip).await
    } else {
        let linked = shared.until(|state| state.io.links.is_up(peer).then_some(()));
        tokio::select! {
            biased;
            packet = receive(spare) => matches!(packet, Ok(Some(Packet::Use))),
            _ = linked, if is_dialer => false,
        }
    };
    if is_chosen {
        shared.with(|state| install(state, &mut connection, true));
    }
    let has_link = shared.with(|state| state.io.links.is_up(peer));
    if has_link || !is_dialer { Ok(peer) } else { Err(io::ErrorKind::ConnectionAborted.into()) }
}

async fn send(connection: &mut Connection, packet: &[u8]) -> io::Result<()> {
    connection.write_all(packet).await?;
    connection.flush().await
}

async fn receive(connection: &mut Connection) -> io::Result<Option<Packet>> {
    loop {
        match Decoder::default().read(connection).await? {
            Some((Packet::Unknown, _)) => {}
            other => return Ok(other.map(|(packet, _)| packet)),
        }
    }
}

/// Whether the peer neither closes nor says anything for this long. The connection may become the
/// link, so the time ends only between packets: a dropped read would lose a part of one.
async fn stays_open(connection: &mut Connection, time: Duration) -> bool {
    let end = Instant::now() + time;
    while timeout_at(end, connection.fill_buf()).await.is_ok() {
        if !matches!(Decoder::default().read(connection).await, Ok(Some((Packet::Unknown, _)))) {
            return false;
        }
    }
    true
}

pub(super) fn check(hello: &Hello) -> io::Result<()> {
    if hello.oldest_version > VERSION || hello.version < OLDEST_VERSION {
        return Err(invalid(format!(
            "it speaks protocol versions {} to {}, and this node {OLDEST_VERSION} to {VERSION}",
            hello.oldest_version, hello.version
        )));
    }
    if !hello.profile.is_within_limits() {
        return Err(invalid(format!(
            "its name is over {MAX_NAME_BYTES} bytes, or its tags too large"
        )));
    }
    Ok(())
}

impl State {
    fn hello(&mut self, shared: &Shared, local_addr: SocketAddr) -> Hello {
        // Loopback serves only until a connection shows an address that others can reach too.
        let rank = |addr: SocketAddr| (!addr.ip().is_unspecified(), !addr.ip().is_loopback());
        let seen = SocketAddr::new(local_addr.ip().to_canonical(), shared.config.local_addr.port());
        let known = self.engine.profile().addr.parse();
        if shared.config.learns_addr && known.is_ok_and(|known| rank(seen) > rank(known)) {
            tracing::info!("advertising {seen}, the local address of a peer connection");
            let profile =
                Profile { addr: seen.to_string(), ..Profile::clone(self.engine.profile()) };
            self.engine.set_profile(profile, &mut self.io);
            self.io.directory.meet(self.engine.id(), self.engine.profile().clone(), self.io.now);
        }
        Hello {
            version: VERSION,
            oldest_version: OLDEST_VERSION,
            features: self.engine.stack().settings.features.bits(),
            id: self.engine.id(),
            profile: wire::Shared(self.engine.profile().clone()),
            protocols: shared.config.protocols.iter().cloned().collect(),
        }
    }

    fn on_hello(&mut self, ours: &Hello, theirs: &Hello) {
        self.io.directory.meet(theirs.id, theirs.profile.0.clone(), self.io.now);
        let mut patterns = ours.protocols.keys().chain(theirs.protocols.keys());
        let differs = |it: &&String| ours.protocols.get(*it) != theirs.protocols.get(*it);
        let Some(pattern) = patterns.find(differs) else { return };
        let topics = if pattern.is_empty() { "the default".into() } else { format!("`{pattern}`") };
        let [here, there] =
            [ours, theirs].map(|it| it.protocols.get(pattern).map_or("no rule", |it| it));
        let name = theirs.profile.name.escape_debug();
        let text = format!(
            "{name} disagrees about {topics:.300}: it has {there:.1000}, and this node {here}"
        );
        self.io.directory.disagree(theirs.id, text);
    }
}
