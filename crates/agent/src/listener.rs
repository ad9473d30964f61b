//! Accepts connections on a client port, up to `--max-clients`.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use crate::settings::{Usage, units::Port};
use crate::shared::{Access, Agent, Socket};
use crate::{http, resp};

const BACKLOG: u32 = 4096;
/// How often port 0 draws again, if its port is taken on the other loopback.
const REDRAWS: u32 = 8;
const ACCEPT_RETRY: Duration = Duration::from_millis(50);
const MAX_REFUSALS: usize = 64;
const REFUSAL_TIME: Duration = Duration::from_millis(250);
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
pub enum Service {
    Resp,
    Http,
}

/// An open client port.
pub struct Listener {
    address: SocketAddr,
    service: Service,
    socket: TcpListener,
    /// The same port on the other loopback.
    twin: Option<TcpListener>,
    tls: Option<TlsAcceptor>,
}

impl Listener {
    /// Opens a port, unless it is off.
    pub fn bind(
        service: Service,
        port: Port,
        access: &Access,
        tls: Option<TlsAcceptor>,
    ) -> Result<Option<Self>> {
        let (Port::At(address) | Port::Loopbacks(address)) = port else { return Ok(None) };
        let flag = ["--resp", "--http"][service as usize];
        if access.is_open() && !address.ip().to_canonical().is_loopback() {
            bail!(Usage(format!(
                "{flag} {address} is beyond loopback, so it needs a password: \
                 give --password-file or RUMORWIRE_PASSWORD"
            )));
        }
        let sockets = match port {
            Port::Loopbacks(_) => listen_on_loopbacks(flag, address),
            _ => listen(address).map(|socket| (socket, None)),
        };
        let (socket, twin) = sockets.map_err(|error| bind_error(flag, address, &error))?;
        Ok(Some(Self { address: socket.local_addr()?, service, socket, twin, tls }))
    }

    pub fn address(&self) -> SocketAddr {
        self.address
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
            let (stream, addr) = match self.accept().await {
                Ok(client) => client,
                // Most likely out of file descriptors. Clients wait in the backlog meanwhile.
                Err(error) => {
                    warn(&error);
                    tokio::time::sleep(ACCEPT_RETRY).await;
                    continue;
                }
            };
            let Some((id, permit)) = agent.clients.admit() else {
                warn(&"--max-clients is reached");
                self.refuse(stream, &refusals);
                continue;
            };
            let (agent, router, tls) = (agent.clone(), router.clone(), self.tls.clone());
            let mut departure = agent.departure.watch();
            tokio::spawn(async move {
                let stopped = async { drop(departure.changed().await) };
                // Boxed, so that a connection takes the memory of its own protocol only.
                let socket = Box::pin(Socket::accept(stream, tls, agent.budget.clone())).await;
                let served = match (socket, self.service) {
                    (Ok(socket), Service::Resp) => {
                        Box::pin(resp::serve(&agent, socket, (id, addr), stopped)).await
                    }
                    (Ok(socket), Service::Http) => {
                        Box::pin(http::serve(router, socket, stopped)).await
                    }
                    (Err(error), _) => Err(error),
                };
                if let Err(error) = served {
                    tracing::debug!("client {id} is gone: {error}");
                }
                drop(permit);
            });
        }
    }

    async fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        let Some(twin) = &self.twin else { return self.socket.accept().await };
        tokio::select! {
            client = self.socket.accept() => client,
            client = twin.accept() => client,
        }
    }

    /// Tells a client that the agent is full. Under TLS, or in a flood of refusals, only closes it.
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
            // Closing with the request unread would reset the connection and lose the answer.
            tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
        }));
    }
}

pub fn bind_error(flag: &str, address: SocketAddr, error: &io::Error) -> anyhow::Error {
    let advice = match error.kind() {
        io::ErrorKind::AddrInUse => "stop what uses the port, or give another (0 picks a free one)",
        _ => "give an address of this host and a port that this user may open",
    };
    anyhow!("cannot listen on {address} ({flag}): {error}; {advice}")
}

/// Listens on `address`, and on its port of the other loopback unless that is missing or taken.
fn listen_on_loopbacks(
    flag: &str,
    address: SocketAddr,
) -> io::Result<(TcpListener, Option<TcpListener>)> {
    let other: IpAddr =
        if address.is_ipv4() { Ipv6Addr::LOCALHOST.into() } else { Ipv4Addr::LOCALHOST.into() };
    let mut redraws = if address.port() == 0 { REDRAWS } else { 0 };
    loop {
        let socket = listen(address)?;
        let twin = SocketAddr::new(other, socket.local_addr()?.port());
        match listen(twin) {
            Ok(twin) => return Ok((socket, Some(twin))),
            Err(error) if error.kind() != io::ErrorKind::AddrInUse => {
                tracing::debug!("not listening on {twin} ({flag}): {error}");
            }
            Err(_) if redraws > 0 => {
                redraws -= 1;
                continue;
            }
            Err(_) => tracing::warn!(
                "another program listens on {twin}, so clients of localhost may reach it and not \
                 this agent; stop it, or give {flag} another port"
            ),
        }
        return Ok((socket, None));
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}
