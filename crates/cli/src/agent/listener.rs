//! Accepts clients, as many as there is room for.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::Agent;
use super::socket::Socket;
use crate::commands::Usage;
use crate::{http, resp};

/// File descriptors that clients leave to peers and storage.
const RESERVED_FILES: u64 = 256;
const BACKLOG: u32 = 4096;
const ACCEPT_RETRY: Duration = Duration::from_millis(50);
const MAX_REFUSALS: usize = 64;
const REFUSAL_TIME: Duration = Duration::from_millis(250);
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// The places for connections, on both client ports together.
pub struct Clients {
    pub limit: usize,
    places: Arc<Semaphore>,
    accepted: AtomicU64,
    refused: AtomicU64,
}

impl Clients {
    /// Raises the process's limit on open files, and admits fewer clients if that is not enough.
    pub(super) fn new(wanted: u32) -> Self {
        let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
        let needed = u64::from(wanted) + RESERVED_FILES;
        let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum.or(Some(needed)), maximum });
        let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let limit = (files - RESERVED_FILES.min(files / 2)).min(wanted.into()) as usize;
        if limit < wanted as usize {
            tracing::warn!(
                "admitting {limit} clients, not {wanted}: raise the limit on open files \
                 (`ulimit -n`) from {files} to {needed}"
            );
        }
        let places = Arc::new(Semaphore::new(limit));
        Self { limit, places, accepted: AtomicU64::new(0), refused: AtomicU64::new(0) }
    }

    pub fn connected(&self) -> usize {
        self.limit - self.places.available_permits()
    }

    pub fn accepted(&self) -> u64 {
        self.accepted.load(Relaxed)
    }

    pub fn refused(&self) -> u64 {
        self.refused.load(Relaxed)
    }
}

#[derive(Clone, Copy)]
pub(super) enum Service {
    Resp,
    Http,
}

pub(super) struct Listener {
    pub address: SocketAddr,
    service: Service,
    socket: TcpListener,
    tls: Option<TlsAcceptor>,
}

impl Listener {
    pub fn bind(
        service: Service,
        address: SocketAddr,
        has_password: bool,
        tls: Option<TlsAcceptor>,
    ) -> Result<Self> {
        let flag = match service {
            Service::Resp => "--resp",
            Service::Http => "--http",
        };
        if !has_password && !address.ip().to_canonical().is_loopback() {
            bail!(Usage::new(format!(
                "{flag} {address} is beyond loopback, so it needs a password: \
                 give --password-file or RUMORWIRE_PASSWORD"
            )));
        }
        let socket = listen(address).map_err(|error| bind_error(flag, address, &error))?;
        Ok(Self { address: socket.local_addr()?, service, socket, tls })
    }

    pub async fn serve(self, agent: Arc<Agent>) {
        let router = http::router(agent.clone());
        let refusals = Arc::new(Semaphore::new(MAX_REFUSALS));
        let mut warned: Option<Instant> = None;
        let mut warn = |problem: &dyn std::fmt::Display| {
            if warned.is_none_or(|at| at.elapsed() > WARNING_INTERVAL) {
                warned = Some(Instant::now());
                tracing::warn!("cannot take a client on {}: {problem}", self.address);
            }
        };
        loop {
            let stream = match self.socket.accept().await {
                Ok((stream, _)) => stream,
                // Most likely out of file descriptors. Clients wait in the backlog meanwhile.
                Err(error) => {
                    warn(&error);
                    tokio::time::sleep(ACCEPT_RETRY).await;
                    continue;
                }
            };
            let Ok(place) = agent.clients.places.clone().try_acquire_owned() else {
                agent.clients.refused.fetch_add(1, Relaxed);
                warn(&"--max-clients is reached");
                self.refuse(stream, &refusals);
                continue;
            };
            let id = agent.clients.accepted.fetch_add(1, Relaxed) + 1;
            let (agent, router) = (agent.clone(), router.clone());
            let (service, tls) = (self.service, self.tls.clone());
            // The agent waits a moment at its end for these to be dropped.
            let mut unsent = agent.unsent.subscribe();
            tokio::spawn(async move {
                let stopped = async { drop(unsent.changed().await) };
                // Boxed, so that a connection takes the memory of its own protocol only.
                let served = match (Box::pin(Socket::accept(stream, tls, &agent)).await, service) {
                    (Ok(socket), Service::Resp) => {
                        Box::pin(resp::serve(agent, socket, id, stopped)).await
                    }
                    (Ok(socket), Service::Http) => {
                        Box::pin(http::serve(router, socket, stopped)).await
                    }
                    (Err(error), _) => Err(error),
                };
                if let Err(error) = served {
                    tracing::debug!("client {id} is gone: {error}");
                }
                drop(place);
            });
        }
    }

    /// Says why, unless that would take a TLS handshake or too many are being told already.
    fn refuse(&self, mut stream: TcpStream, refusals: &Arc<Semaphore>) {
        let reason = match self.service {
            Service::Resp => resp::TOO_MANY_CLIENTS,
            Service::Http => http::TOO_MANY_CLIENTS,
        };
        let (None, Ok(turn)) = (&self.tls, refusals.clone().try_acquire_owned()) else { return };
        tokio::spawn(timeout(REFUSAL_TIME, async move {
            let _turn = turn;
            stream.write_all(reason.as_bytes()).await?;
            stream.shutdown().await?;
            // To close with its request unread would reset the connection, reason and all.
            tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
        }));
    }
}

pub(super) fn bind_error(flag: &str, address: SocketAddr, error: &io::Error) -> anyhow::Error {
    let advice = match error.kind() {
        io::ErrorKind::AddrInUse => "stop what uses the port, or give another (0 picks a free one)",
        _ => "give an address of this host and a port that this user may open",
    };
    anyhow!("cannot listen on {address} ({flag}): {error}; {advice}")
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}
