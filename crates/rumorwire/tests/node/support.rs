//! Clusters, waiting, and a forwarder that can be cut.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use rumorwire::{Builder, Event, MemberStatus, Message, Node, Subscription};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

/// Far longer than anything takes, even on a crowded machine.
pub const DEADLINE: Duration = Duration::from_secs(90);

pub async fn within<T>(what: &str, future: impl Future<Output = T>) -> T {
    tokio::time::timeout(DEADLINE, future).await.unwrap_or_else(|_| panic!("timed out: {what}"))
}

pub async fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    within(what, async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    })
    .await;
}

/// Starts a node and waits until it has joined.
pub async fn joined(builder: Builder) -> Node {
    let node = builder.start().await.unwrap();
    within("joining", node.joined()).await.unwrap();
    node
}

/// Nodes named n0, n1, .. that all list each other as alive.
pub async fn cluster(size: usize, builder: Builder) -> Vec<Node> {
    let mut nodes = vec![joined(builder.clone().name("n0")).await];
    for index in 1..size {
        nodes.push(
            joined(builder.clone().name(format!("n{index}")).join(nodes[0].local_addr())).await,
        );
    }
    eventually("full rosters", || nodes.iter().all(|node| alive(node) == size)).await;
    nodes
}

pub fn alive(node: &Node) -> usize {
    node.members().iter().filter(|member| member.status == MemberStatus::Alive).count()
}

pub fn status_of(node: &Node, name: &str) -> Option<MemberStatus> {
    node.members().iter().find(|member| member.name == name).map(|member| member.status)
}

/// The next event, which must be a message.
pub async fn message(events: &mut Subscription) -> Message {
    match within("a message", events.next()).await {
        Some(Event::Message(message)) => message,
        other => panic!("expected a message, got {other:?}"),
    }
}

/// A payload of `bytes` that carries `number`.
pub fn numbered(number: u64, bytes: usize) -> Vec<u8> {
    let mut payload = vec![number as u8; bytes];
    payload[..8].copy_from_slice(&number.to_le_bytes());
    payload
}

pub fn number_of(message: &Message) -> u64 {
    u64::from_le_bytes(message.payload()[..8].try_into().unwrap())
}

/// A port that leads to another, as a NAT's does.
pub struct Forwarder {
    pub addr: SocketAddr,
    target: watch::Sender<Option<SocketAddr>>,
    accepted: Arc<AtomicUsize>,
    task: JoinHandle<()>,
}

impl Forwarder {
    pub async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let addr = listener.local_addr().unwrap();
        let (target, targets) = watch::channel(None);
        let accepted = Arc::new(AtomicUsize::new(0));
        let counter = accepted.clone();
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                counter.fetch_add(1, Ordering::Relaxed);
                connections.spawn(forward(client, targets.clone()));
            }
        });
        Self { addr, target, accepted, task }
    }

    pub fn connections(&self) -> usize {
        self.accepted.load(Ordering::Relaxed)
    }

    pub fn lead_to(&self, node: &Node) {
        self.target.send_replace(Some(node.local_addr()));
    }

    /// Passes nothing more, and resets nothing.
    pub fn cut(&self) {
        self.target.send_replace(None);
    }
}

impl Drop for Forwarder {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn forward(mut client: TcpStream, mut targets: watch::Receiver<Option<SocketAddr>>) {
    let Ok(Some(target)) = targets.wait_for(Option::is_some).await.map(|it| *it) else { return };
    let Ok(mut server) = TcpStream::connect(target).await else { return };
    tokio::select! {
        biased;
        _ = targets.wait_for(Option::is_none) => {}
        _ = tokio::io::copy_bidirectional(&mut client, &mut server) => return,
    }
    std::future::pending().await
}
