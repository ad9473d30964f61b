//! chitchat over UDP, gossiping every 100 ms.

use std::{
    net::{SocketAddr, UdpSocket},
    time::Duration,
};

use anyhow::Result;
use chitchat::{
    ChitchatConfig, ChitchatHandle, ChitchatId, FailureDetectorConfig, ProtocolVersion,
    spawn_chitchat, transport::UdpTransport,
};
use harness::{
    Load,
    store::{Replica, Writer},
};

const GOSSIP_INTERVAL: Duration = Duration::from_millis(100);

fn main() -> Result<()> {
    harness::store::measure(start)
}

/// The first node writes.
struct Cluster(Vec<ChitchatHandle>);

impl Writer for Cluster {
    async fn write(&mut self, entries: &[(String, String)]) -> Result<()> {
        let writer = self.0[0].chitchat();
        let mut writer = writer.lock().await;
        let state = writer.self_node_state();
        entries.iter().for_each(|(key, value)| state.set(key, value));
        Ok(())
    }
}

async fn start(load: &Load, replicas: Vec<Replica>) -> Result<Cluster> {
    let mut nodes = vec![spawn(None).await?];
    let seed = nodes[0].chitchat_id().gossip_advertise_addr;
    for replica in replicas {
        let node = spawn(Some(seed)).await?;
        (node.chitchat().lock().await)
            .subscribe_event("", move |event| {
                replica.record(event.key.as_bytes(), event.value.as_bytes())
            })
            .forever();
        nodes.push(node);
    }
    for node in &nodes {
        while node.with_chitchat(|state| state.live_nodes().count()).await < load.nodes {
            tokio::time::sleep(GOSSIP_INTERVAL).await;
        }
    }
    Ok(Cluster(nodes))
}

async fn spawn(seed: Option<SocketAddr>) -> Result<ChitchatHandle> {
    // A node must know its port before it binds.
    let address = UdpSocket::bind("127.0.0.1:0")?.local_addr()?;
    let config = ChitchatConfig {
        chitchat_id: ChitchatId::new(address.to_string(), 0, address),
        cluster_id: "bench".to_owned(),
        gossip_interval: GOSSIP_INTERVAL,
        listen_addr: address,
        seed_nodes: seed.iter().map(SocketAddr::to_string).collect(),
        failure_detector_config: FailureDetectorConfig::default(),
        marked_for_deletion_grace_period: Duration::from_secs(3600),
        catchup_callback: None,
        extra_liveness_predicate: None,
        protocol_version: ProtocolVersion::V1,
    };
    spawn_chitchat(config, Vec::new(), &UdpTransport).await
}
