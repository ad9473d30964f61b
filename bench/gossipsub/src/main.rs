//! libp2p's gossipsub over TCP, Noise and Yamux: unsigned, a mesh of 2/3/4, no flood publishing.

use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use futures::StreamExt;
use harness::{Load, Publisher, Tally};
use libp2p::{
    Multiaddr, Swarm, SwarmBuilder,
    gossipsub::{
        Behaviour, ConfigBuilder, Event, IdentTopic, MessageAuthenticity, MessageId, ValidationMode,
    },
    noise,
    swarm::SwarmEvent,
    tcp, yamux,
};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep_until},
};

const TOPIC: &str = "bench";
/// A payload starts with its publisher and sequence number, which make the cheapest id.
const ID_BYTES: usize = 16;
const CONNECTING_TIME: Duration = Duration::from_millis(300);
/// Nodes subscribe in turn, so that each grafts all its earlier peers and the mesh is connected.
const TURN: Duration = Duration::from_millis(30);

fn main() -> Result<()> {
    harness::broadcast::measure(start)
}

struct Node(mpsc::Sender<Vec<u8>>);

impl Publisher for Node {
    async fn publish(&mut self, payload: &[u8]) -> Result<()> {
        Ok(self.0.send(payload.to_vec()).await?)
    }
}

/// Gossipsub has no membership protocol, so the nodes are wired as a ring with its diagonals.
async fn start(load: &Load, tallies: Vec<Tally>) -> Result<Vec<Node>> {
    ensure!(load.nodes >= 4, "a mesh of three needs four nodes");
    let (mut swarms, mut addresses) = (Vec::new(), Vec::new());
    for _ in 0..load.nodes {
        let mut swarm = swarm()?;
        addresses.push(listen(&mut swarm).await?);
        swarms.push(swarm);
    }
    let mut turn = Instant::now() + CONNECTING_TIME;
    let mut nodes = Vec::new();
    for (index, (mut swarm, tally)) in swarms.into_iter().zip(tallies).enumerate() {
        swarm.dial(addresses[(index + 1) % load.nodes].clone())?;
        if index < load.nodes / 2 {
            swarm.dial(addresses[index + load.nodes / 2].clone())?;
        }
        let (sender, outbox) = mpsc::channel(256);
        tokio::spawn(drive(swarm, turn, outbox, tally));
        nodes.push(Node(sender));
        turn += TURN;
    }
    sleep_until(turn + TURN).await;
    Ok(nodes)
}

fn swarm() -> Result<Swarm<Behaviour>> {
    let config = ConfigBuilder::default()
        .validation_mode(ValidationMode::Anonymous)
        .message_id_fn(|message| MessageId::new(&message.data[..ID_BYTES]))
        .mesh_outbound_min(0)
        .mesh_n_low(2)
        .mesh_n(3)
        .mesh_n_high(4)
        .flood_publish(false)
        .build()?;
    let behaviour =
        Behaviour::new(MessageAuthenticity::Anonymous, config).map_err(|error| anyhow!(error))?;
    Ok(SwarmBuilder::with_new_identity()
        .with_tokio()
        .with_tcp(tcp::Config::new().nodelay(true), noise::Config::new, yamux::Config::default)?
        .with_behaviour(|_| behaviour)?
        .with_swarm_config(|config| {
            config
                .with_notify_handler_buffer_size(256.try_into().expect("not zero"))
                .with_per_connection_event_buffer_size(256)
        })
        .build())
}

async fn listen(swarm: &mut Swarm<Behaviour>) -> Result<Multiaddr> {
    swarm.listen_on("/ip4/127.0.0.1/tcp/0".parse()?)?;
    loop {
        if let SwarmEvent::NewListenAddr { address, .. } = swarm.select_next_some().await {
            return Ok(address);
        }
    }
}

async fn drive(
    mut swarm: Swarm<Behaviour>,
    turn: Instant,
    mut outbox: mpsc::Receiver<Vec<u8>>,
    mut tally: Tally,
) {
    let topic = IdentTopic::new(TOPIC);
    while tokio::time::timeout_at(turn, swarm.next()).await.is_ok() {}
    swarm.behaviour_mut().subscribe(&topic).expect("no filter is set");
    loop {
        tokio::select! {
            // A message that it refuses shows up as lost.
            Some(payload) = outbox.recv() => {
                _ = swarm.behaviour_mut().publish(topic.hash(), payload);
            }
            event = swarm.select_next_some() => {
                if let SwarmEvent::Behaviour(Event::Message { message, .. }) = event {
                    tally.record(&message.data);
                }
            }
        }
    }
}
