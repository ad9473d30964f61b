//! An agent's life: it opens its ports, starts its node, serves clients, and leaves.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use rumorwire::{Builder, Error, Node};
use tokio::task::JoinSet;

use crate::json::Addresses;
use crate::listener::{Listener, Service, bind_error};
use crate::settings::{Secrets, Settings, Usage};
use crate::shared::{Access, Agent, Bookmarks, Budget, Clients, Counts};
use crate::tls;

/// How long clients get to read their last bytes once the node has stopped.
const CLOSING_TIME: Duration = Duration::from_secs(1);

/// An agent that serves its clients.
pub struct Running {
    agent: Arc<Agent>,
    listeners: JoinSet<()>,
    /// The task that saves named cursors. It ends when this is dropped.
    _saver: JoinSet<()>,
}

impl Running {
    /// Checks the settings, opens the ports and starts the node. `log_lines_dropped` reads a count
    /// of the process's, for the status and the metrics.
    pub async fn start(
        settings: &Settings,
        secrets: Secrets,
        log_lines_dropped: fn() -> u64,
    ) -> Result<Self> {
        let tls = match (&settings.tls_cert, &settings.tls_key) {
            (Some(certificate), Some(key)) => Some(tls::acceptor(certificate, key)?),
            (None, None) => None,
            _ => bail!(Usage("--tls-cert and --tls-key go together; give both or neither".into())),
        };
        let budget = Arc::new(Budget::new(settings.client_buffer_bytes, settings.max_message)?);
        let builder = secrets.keys.into_iter().fold(settings.node()?, Builder::key);
        let access = Access::new(secrets.password.as_deref());

        // The client ports come first, so that an agent which cannot open them never joins.
        let resp = Listener::bind(Service::Resp, settings.resp, &access, tls.clone())?;
        let http = Listener::bind(Service::Http, settings.http, &access, tls)?;
        let clients = Clients::new(settings.max_clients);
        let node = builder.start().await.map_err(explain)?;

        let addresses = Addresses {
            name: node.name().to_owned(),
            peer: node.local_addr(),
            resp: resp.as_ref().map(Listener::address),
            http: http.as_ref().map(Listener::address),
        };
        let (refusals, totals, cursors, responders, departure) = Default::default();
        let agent = Agent {
            databases: (0..).map_while(|number| node.store().database(number).ok()).collect(),
            counts: Counts::new(&node, settings),
            bookmarks: Arc::new(Bookmarks::new(&node)),
            node,
            addresses,
            access,
            clients,
            budget,
            refusals,
            totals,
            cursors,
            responders,
            departure,
            max_store_bytes: settings.max_store_bytes,
            log_lines_dropped,
        };
        let agent = Arc::new(agent);
        let listeners = resp.into_iter().chain(http).map(|it| it.serve(agent.clone())).collect();
        let (bookmarks, mut saver) = (agent.bookmarks.clone(), JoinSet::new());
        saver.spawn(async move { bookmarks.keep_saving().await });
        Ok(Self { agent, listeners, _saver: saver })
    }

    /// The node behind the ports.
    pub fn node(&self) -> &Node {
        &self.agent.node
    }

    /// The addresses of the peer port and the client ports.
    pub fn addresses(&self) -> &Addresses {
        &self.agent.addresses
    }

    /// Serves until `interrupt` ends, a client says `leave`, or the node has to stop.
    pub async fn until(mut self, interrupt: impl Future<Output = ()>) -> Result<()> {
        let agent = self.agent;
        let stopped = tokio::select! {
            stopped = agent.node.stopped() => Some(stopped),
            () = agent.departure.asked() => None,
            () = interrupt => None,
        };
        self.listeners.shutdown().await;
        let outcome = match stopped {
            Some(outcome) => outcome,
            None => {
                tracing::info!("leaving the cluster");
                agent.bookmarks.finish().await;
                agent.node.shutdown().await
            }
        };
        let unsent = match outcome {
            Err(Error::Unsent { messages, .. }) => messages,
            _ => 0,
        };
        let _ = tokio::time::timeout(CLOSING_TIME, agent.departure.announce(unsent)).await;
        Ok(outcome?)
    }
}

/// Adds what an operator can do about a node that did not start.
fn explain(error: Error) -> anyhow::Error {
    match error {
        Error::Settings(_) => Usage(error.to_string()).into(),
        Error::Bind { addr, cause, .. } => bind_error("--bind", addr, &cause),
        _ => error.into(),
    }
}
