//! An agent: one node, and the ports on which clients reach it.

pub mod budget;
pub mod channels;
mod listener;
pub mod password;
pub mod socket;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use rumorwire::{Builder, Error, Node};
use serde::Serialize;
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;

use self::budget::Budget;
use self::channels::Channels;
pub use self::listener::Clients;
use self::listener::{Listener, Service};
use self::password::Password;
use crate::commands::Usage;
use crate::settings::Settings;
use crate::settings::secrets::Secrets;
use crate::{resp, tls};

/// How long clients get to read their last bytes once the node has stopped.
const FAREWELL: Duration = Duration::from_secs(1);

/// What all client connections share.
pub struct Agent {
    pub node: Node,
    pub addresses: Addresses,
    pub password: Option<Password>,
    pub clients: Clients,
    pub budget: Arc<Budget>,
    pub channels: Arc<Channels>,
    pub cursors: resp::Cursors,
    leave: Notify,
    /// Once the node has stopped: how many messages and keys it could not hand over.
    unsent: watch::Sender<Option<u64>>,
}

/// Where an agent listens: the line that it prints at its start.
#[derive(Clone, Debug, Serialize)]
pub struct Addresses {
    pub name: String,
    pub peer: SocketAddr,
    pub resp: Option<SocketAddr>,
    pub http: Option<SocketAddr>,
}

/// An agent that serves its clients.
pub struct Running {
    pub agent: Arc<Agent>,
    listeners: JoinSet<()>,
}

impl Agent {
    /// Checks the settings, opens the ports and starts the node.
    pub async fn start(settings: &Settings, secrets: Secrets) -> Result<Running> {
        let Secrets { keys, password } = secrets;
        let tls = match (&settings.tls_cert, &settings.tls_key) {
            (Some(certificate), Some(key)) => Some(tls::acceptor(certificate, key)?),
            (None, None) => None,
            _ => bail!(Usage::new("--tls-cert and --tls-key go together; give both or neither")),
        };
        let budget = Budget::new(settings.client_buffer_bytes, settings.max_message)?;
        let builder = keys.into_iter().fold(settings.node()?, Builder::key);

        // The client ports come first, so that an agent which cannot open them never joins.
        let open = |service, address: Option<_>| {
            let bind = |address| Listener::bind(service, address, password.is_some(), tls.clone());
            address.map(bind).transpose()
        };
        let resp = open(Service::Resp, settings.resp.0)?;
        let http = open(Service::Http, settings.http.0)?;
        let clients = Clients::new(settings.max_clients);
        let node = builder.start().await.map_err(explain)?;

        let agent = Arc::new(Self {
            addresses: Addresses {
                name: node.name().to_owned(),
                peer: node.local_addr(),
                resp: resp.as_ref().map(|listener| listener.address),
                http: http.as_ref().map(|listener| listener.address),
            },
            node,
            password: password.as_deref().map(Password::new),
            clients,
            budget: Arc::new(budget),
            channels: Arc::default(),
            cursors: resp::Cursors::new(),
            leave: Notify::new(),
            unsent: watch::Sender::new(None),
        });
        let listeners = resp.into_iter().chain(http).map(|port| port.serve(agent.clone()));
        Ok(Running { listeners: listeners.collect(), agent })
    }

    /// Makes the agent leave the cluster. Returns how many messages and keys it could not hand over.
    pub async fn leave(&self) -> u64 {
        self.leave.notify_one();
        let mut unsent = self.unsent.subscribe();
        unsent.wait_for(Option::is_some).await.map_or(0, |unsent| unsent.unwrap_or(0))
    }
}

impl Running {
    /// Serves until `interrupt` ends, a client says `leave`, or the node has to stop.
    pub async fn until(mut self, interrupt: impl Future<Output = ()>) -> Result<()> {
        let agent = self.agent;
        let stopped = tokio::select! {
            stopped = agent.node.stopped() => Some(stopped),
            () = agent.leave.notified() => None,
            () = interrupt => None,
        };
        self.listeners.shutdown().await;
        let outcome = match stopped {
            Some(outcome) => outcome,
            None => {
                tracing::info!("leaving the cluster");
                agent.node.shutdown().await
            }
        };
        agent.unsent.send_replace(Some(match outcome {
            Err(Error::Unsent { messages, .. }) => messages,
            _ => 0,
        }));
        let _ = tokio::time::timeout(FAREWELL, agent.unsent.closed()).await;
        Ok(outcome?)
    }
}

/// Adds what an operator can do about a node that did not start.
fn explain(error: Error) -> anyhow::Error {
    match error {
        Error::Settings(_) => Usage::new(error).into(),
        Error::Bind { addr, cause, .. } => listener::bind_error("--bind", addr, &cause),
        _ => error.into(),
    }
}
