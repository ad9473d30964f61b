//! The floor: a fixed tree of TLS connections that relays length-prefixed payloads.
//!
//! It has no ids, no log, no acknowledgements and no repair. What it spends goes to the kernel, the
//! cipher and the harness, so no broadcast over TLS can be much faster.

use std::{
    net::{IpAddr, Ipv4Addr},
    sync::{Arc, Mutex},
};

use anyhow::Result;
use bytes::{BufMut, Bytes, BytesMut};
use futures::FutureExt;
use harness::{Load, Publisher, Tally};
use rustls::{
    CipherSuite, ClientConfig, RootCertStore, ServerConfig,
    pki_types::{PrivatePkcs8KeyDer, ServerName},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, BufReader, ReadHalf, WriteHalf},
    net::{TcpListener, TcpStream},
    sync::mpsc,
};
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

const CHILDREN: usize = 4;
const BATCH_BYTES: usize = 64 * 1024;
const QUEUED_BATCHES: usize = 4;
/// Left alone, rustls asks the socket for 4 KiB at a time.
const READ_BYTES: usize = 128 * 1024;
const SERVER_NAME: &str = "floor";

type Link = TlsStream<BufReader<TcpStream>>;

fn main() -> Result<()> {
    harness::broadcast::measure(start)
}

struct Node {
    links: Vec<mpsc::Sender<Bytes>>,
    batch: BytesMut,
}

impl Publisher for Node {
    async fn publish(&mut self, payload: &[u8]) -> Result<()> {
        self.batch.put_u32(payload.len().try_into()?);
        self.batch.put_slice(payload);
        if self.batch.len() >= BATCH_BYTES {
            self.flush().await?;
        }
        Ok(())
    }

    async fn flush(&mut self) -> Result<()> {
        send(&self.links, self.batch.split().freeze()).await
    }
}

async fn start(load: &Load, tallies: Vec<Tally>) -> Result<Vec<Node>> {
    let host = load.setting("host")?.unwrap_or(IpAddr::from(Ipv4Addr::LOCALHOST));
    let via = load.setting("via")?.unwrap_or(host);
    let (acceptor, connector) = tls()?;
    let listener = TcpListener::bind((host, 0)).await?;
    let mut links: Vec<Vec<Link>> = tallies.iter().map(|_| Vec::new()).collect();
    for child in 1..load.nodes {
        let dialed = TcpStream::connect((via, listener.local_addr()?.port())).await?;
        let (accepted, _) = listener.accept().await?;
        let (up, down) = tokio::try_join!(
            connector.connect(ServerName::try_from(SERVER_NAME)?, buffered(dialed)?),
            acceptor.accept(buffered(accepted)?),
        )?;
        links[child].push(up.into());
        links[(child - 1) / CHILDREN].push(down.into());
    }
    Ok(links.into_iter().zip(tallies).map(|(links, tally)| spawn(links, tally)).collect())
}

fn tls() -> Result<(TlsAcceptor, TlsConnector)> {
    #[allow(deprecated, reason = "the floor must use the product's provider")]
    let mut provider = rustls::crypto::ring::default_provider();
    provider.cipher_suites.retain(|suite| suite.suite() == CipherSuite::TLS13_AES_128_GCM_SHA256);
    let provider = Arc::new(provider);
    let identity = rcgen::generate_simple_self_signed([SERVER_NAME.to_owned()])?;
    let key = PrivatePkcs8KeyDer::from(identity.signing_key.serialize_der());
    let mut roots = RootCertStore::empty();
    roots.add(identity.cert.der().clone())?;
    let server = ServerConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(vec![identity.cert.der().clone()], key.into())?;
    let client = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
    Ok((Arc::new(server).into(), Arc::new(client).into()))
}

fn buffered(socket: TcpStream) -> Result<BufReader<TcpStream>> {
    socket.set_nodelay(true)?;
    Ok(BufReader::with_capacity(READ_BYTES, socket))
}

fn spawn(links: Vec<Link>, tally: Tally) -> Node {
    let tally = Arc::new(Mutex::new(tally));
    let (mut readers, mut senders) = (Vec::new(), Vec::new());
    for mut link in links {
        match &mut link {
            TlsStream::Client(link) => link.get_mut().1.set_buffer_limit(Some(4 * BATCH_BYTES)),
            TlsStream::Server(link) => link.get_mut().1.set_buffer_limit(Some(4 * BATCH_BYTES)),
        }
        let (reader, writer) = tokio::io::split(link);
        let (sender, queue) = mpsc::channel(QUEUED_BATCHES);
        tokio::spawn(write(writer, queue));
        readers.push(reader);
        senders.push(sender);
    }
    for (index, reader) in readers.into_iter().enumerate() {
        let mut others = senders.clone();
        others.remove(index);
        tokio::spawn(relay(reader, others, tally.clone()));
    }
    Node { links: senders, batch: BytesMut::with_capacity(2 * BATCH_BYTES) }
}

async fn write(mut link: WriteHalf<Link>, mut queue: mpsc::Receiver<Bytes>) -> Result<()> {
    while let Some(batch) = queue.recv().await {
        link.write_all(&batch).await?;
        link.flush().await?;
    }
    Ok(())
}

/// Delivers the whole frames of each read, and passes them on as they are.
async fn relay(
    mut link: ReadHalf<Link>,
    others: Vec<mpsc::Sender<Bytes>>,
    tally: Arc<Mutex<Tally>>,
) -> Result<()> {
    let mut buffer = BytesMut::new();
    loop {
        buffer.reserve(READ_BYTES);
        if link.read_buf(&mut buffer).await? == 0 {
            return Ok(());
        }
        // A read yields one TLS record. Those that have arrived behind it join its batch.
        while buffer.len() < BATCH_BYTES
            && matches!(link.read_buf(&mut buffer).now_or_never(), Some(Ok(1..)))
        {}
        let whole_bytes = deliver(&buffer, &mut tally.lock().expect("no holder panics"));
        send(&others, buffer.split_to(whole_bytes).freeze()).await?;
    }
}

/// Returns how many bytes it took.
fn deliver(frames: &[u8], tally: &mut Tally) -> usize {
    let mut rest = frames;
    while let Some((length, body)) = rest.split_first_chunk()
        && let Some((payload, after)) = body.split_at_checked(u32::from_be_bytes(*length) as usize)
    {
        tally.record(payload);
        rest = after;
    }
    frames.len() - rest.len()
}

async fn send(links: &[mpsc::Sender<Bytes>], batch: Bytes) -> Result<()> {
    if !batch.is_empty() {
        for link in links {
            link.send(batch.clone()).await?;
        }
    }
    Ok(())
}
