//! Zenoh's peers in a full mesh over TLS, with scouting off. Publishers block when a queue is full.
//!
//! `queue=N` is the batches that each link queues, and `lowlatency=true` picks the transport that
//! has no queues.

use std::{net::TcpListener, time::Duration};

use anyhow::{Result, anyhow};
use base64::{Engine, prelude::BASE64_STANDARD};
use harness::{Load, Publisher, Tally};
use serde_json::{Value, json};
use zenoh::{Config, Session, Wait, qos::CongestionControl, sample::Locality};

const TOPIC: &str = "bench";
/// Time for the subscriptions to reach every peer. What is published before that is lost.
const SETTLING_TIME: Duration = Duration::from_secs(1);

fn main() -> Result<()> {
    harness::broadcast::measure(start)
}

struct Node {
    publisher: zenoh::pubsub::Publisher<'static>,
    _session: Session,
}

impl Publisher for Node {
    const BLOCKS: bool = true;

    async fn publish(&mut self, payload: &[u8]) -> Result<()> {
        self.publisher.put(payload).wait().map_err(|error| anyhow!(error))
    }
}

async fn start(load: &Load, tallies: Vec<Tally>) -> Result<Vec<Node>> {
    let transport = transport(load)?;
    let (mut endpoints, mut nodes) = (Vec::new(), Vec::new());
    for tally in tallies {
        let endpoint = format!("tls/{}", TcpListener::bind("127.0.0.1:0")?.local_addr()?);
        let config = json!({
            "mode": "peer",
            "listen": { "endpoints": [endpoint] },
            "connect": { "endpoints": endpoints },
            "scouting": { "multicast": { "enabled": false }, "gossip": { "enabled": false } },
            "transport": transport,
        });
        nodes.push(open(config, tally).await.map_err(|error| anyhow!(error))?);
        endpoints.push(endpoint);
    }
    tokio::time::sleep(SETTLING_TIME).await;
    Ok(nodes)
}

async fn open(config: Value, mut tally: Tally) -> zenoh::Result<Node> {
    let session = zenoh::open(Config::from_json5(&config.to_string())?).await?;
    // A callback runs on the thread that read the message, which saves a channel.
    session
        .declare_subscriber(TOPIC)
        .allowed_origin(Locality::Remote)
        .callback_mut(move |sample| tally.record(&sample.payload().to_bytes()))
        .background()
        .await?;
    let publisher = session.declare_publisher(TOPIC).congestion_control(CongestionControl::Block);
    Ok(Node { publisher: publisher.await?, _session: session })
}

fn transport(load: &Load) -> Result<Value> {
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()])?;
    let certificate = BASE64_STANDARD.encode(identity.cert.pem());
    let (queue, lowlatency) = (load.setting("queue")?, load.setting("lowlatency")?);
    Ok(json!({
        // Priorities cost a queue each, and the load has only one.
        "unicast": { "lowlatency": lowlatency.unwrap_or(false), "qos": { "enabled": false } },
        "link": {
            "tx": { "queue": { "size": { "data": queue.unwrap_or(2) } } },
            "tls": {
                "root_ca_certificate_base64": certificate,
                "listen_certificate_base64": certificate,
                "listen_private_key_base64":
                    BASE64_STANDARD.encode(identity.signing_key.serialize_pem()),
            },
        },
    }))
}
