//! iroh-gossip, over direct QUIC connections: no relay, no discovery, no port mapping.

use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use futures::StreamExt;
use harness::{Load, Publisher, Tally};
use iroh::{
    Endpoint, EndpointAddr, RelayMode, address_lookup::memory::MemoryLookup, endpoint::presets,
    protocol::Router,
};
use iroh_gossip::{
    ALPN, Gossip, TopicId,
    api::{Event, GossipReceiver, GossipSender, JoinOptions},
    proto::HyparviewConfig,
};

/// Room for the protocol's own fields beside the payload.
const FRAMING_BYTES: usize = 4096;
/// Far above any window, so that a subscriber never lags.
const SUBSCRIPTION_CAPACITY: usize = 1 << 16;
/// Time for the joins to end: iroh-gossip does not repair what is lost while views change.
const SETTLING_TIME: Duration = Duration::from_secs(1);

fn main() -> Result<()> {
    harness::broadcast::measure(start)
}

struct Node {
    sender: GossipSender,
    _router: Router,
}

impl Publisher for Node {
    async fn publish(&mut self, payload: &[u8]) -> Result<()> {
        Ok(self.sender.broadcast(Bytes::copy_from_slice(payload)).await?)
    }
}

async fn start(load: &Load, tallies: Vec<Tally>) -> Result<Vec<Node>> {
    let mut membership = HyparviewConfig::default();
    if let Some(capacity) = load.setting("active_view")? {
        membership.active_view_capacity = capacity;
    }
    let addresses = MemoryLookup::new();
    let mut seed = None;
    let mut nodes = Vec::new();
    for tally in tallies {
        let endpoint = Endpoint::builder(presets::Minimal)
            .relay_mode(RelayMode::Disabled)
            .clear_ip_transports()
            .bind_addr("127.0.0.1:0")?
            .address_lookup(addresses.clone())
            .bind()
            .await?;
        let address = EndpointAddr::new(endpoint.id()).with_ip_addr(endpoint.bound_sockets()[0]);
        addresses.add_endpoint_info(address);
        let gossip = Gossip::builder()
            .max_message_size(load.payload_bytes + FRAMING_BYTES)
            .membership_config(membership.clone())
            .spawn(endpoint.clone());
        let router = Router::builder(endpoint.clone()).accept(ALPN, gossip.clone()).spawn();

        let mut options = JoinOptions::with_bootstrap(seed);
        options.subscription_capacity = SUBSCRIPTION_CAPACITY;
        let mut topic = gossip.subscribe_with_opts(TopicId::from_bytes([0; 32]), options).await?;
        match seed {
            Some(_) => topic.joined().await?,
            None => seed = Some(endpoint.id()),
        }
        let (sender, receiver) = topic.split();
        tokio::spawn(receive(receiver, tally));
        nodes.push(Node { sender, _router: router });
    }
    tokio::time::sleep(SETTLING_TIME).await;
    Ok(nodes)
}

async fn receive(mut events: GossipReceiver, mut tally: Tally) {
    while let Some(Ok(event)) = events.next().await {
        if let Event::Received(message) = event {
            tally.record(&message.content);
        }
    }
}
