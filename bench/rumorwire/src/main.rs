//! The Rumorwire library with its default settings and a cluster key. `job=store` measures the
//! store instead of the broadcast, and `job=query` a query to one.

use std::{
    net::{IpAddr, Ipv4Addr},
    time::Duration,
};

use anyhow::Result;
use harness::{
    Load, Publisher, Tally,
    store::{Replica, Writer},
};
use rumorwire::{Change, ClusterKey, Event, MemberStatus, Node, Pattern, Subscription, Watch};

const TOPIC: &str = "bench";

fn main() -> Result<()> {
    match Load::from_args()?.setting::<String>("job")?.as_deref() {
        Some("store") => harness::store::measure(start_store),
        Some("query") => harness::broadcast::measure(start_queries),
        _ => harness::broadcast::measure(start_broadcast),
    }
}

struct Sender(Node);

impl Publisher for Sender {
    async fn publish(&mut self, payload: &[u8]) -> Result<()> {
        self.0.publish(TOPIC, payload).await?;
        Ok(())
    }
}

async fn start_broadcast(load: &Load, tallies: Vec<Tally>) -> Result<Vec<Sender>> {
    let nodes = start_cluster(load).await?;
    for (node, tally) in nodes.iter().zip(tallies) {
        tokio::spawn(receive(node.subscribe(Pattern::exact(TOPIC)).await?, tally));
    }
    Ok(nodes.into_iter().map(Sender).collect())
}

/// Ignores gap notices: the tally counts the missing messages as lost.
async fn receive(mut events: Subscription, mut tally: Tally) {
    while let Some(event) = events.next().await {
        if let Event::Message(message) = event {
            tally.record(message.payload());
        }
    }
}

/// Asks in place of publishing. The answer repeats the payload, and counts as its delivery.
struct Asker(Node, Tally);

impl Publisher for Asker {
    async fn publish(&mut self, payload: &[u8]) -> Result<()> {
        let mut answers = self.0.query(TOPIC).payload(payload).one().send().await?;
        while let Some(answer) = answers.next().await {
            self.1.record(&answer.result.map_err(anyhow::Error::msg)?);
        }
        Ok(())
    }
}

/// The first node asks, and the second answers.
async fn start_queries(load: &Load, mut tallies: Vec<Tally>) -> Result<Vec<Asker>> {
    let nodes = start_cluster(load).await?;
    let mut responder = nodes[1].answer(TOPIC).await?;
    tokio::spawn(async move {
        while let Some(query) = responder.next().await {
            let answer = query.payload().to_vec();
            // The tally counts an answer that came too late as lost.
            _ = query.reply(answer);
        }
    });
    Ok(vec![Asker(nodes[0].clone(), tallies.swap_remove(1))])
}

/// The first node writes.
struct Cluster(Vec<Node>);

impl Writer for Cluster {
    async fn write(&mut self, entries: &[(String, String)]) -> Result<()> {
        let mut batch = self.0[0].store().batch();
        for (key, value) in entries {
            batch.set(key, value);
        }
        for outcome in batch.commit().await {
            outcome?;
        }
        Ok(())
    }
}

async fn start_store(load: &Load, replicas: Vec<Replica>) -> Result<Cluster> {
    let nodes = start_cluster(load).await?;
    for (node, replica) in nodes[1..].iter().zip(replicas) {
        tokio::spawn(follow(node.store().watch("").await?, replica));
    }
    Ok(Cluster(nodes))
}

async fn follow(mut changes: Watch, replica: Replica) {
    while let Some(change) = changes.next().await {
        if let Change::Set(entry) = change {
            replica.record(&entry.key, &entry.value);
        }
    }
}

async fn start_cluster(load: &Load) -> Result<Vec<Node>> {
    let host = load.setting("host")?.unwrap_or(IpAddr::from(Ipv4Addr::LOCALHOST));
    let via = load.setting("via")?.unwrap_or(host);
    let builder = Node::builder().key(ClusterKey::generate()).bind((host, 0).into()).advertise(via);
    let mut nodes = vec![builder.clone().start().await?];
    let builder = builder.join(format!("{via}:{}", nodes[0].local_addr().port()));
    for _ in 1..load.nodes {
        let node = builder.clone().start().await?;
        node.joined().await?;
        nodes.push(node);
    }
    let alive = |node: &Node| {
        node.members().iter().filter(|member| member.status == MemberStatus::Alive).count()
    };
    while nodes.iter().any(|node| alive(node) < load.nodes) {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    Ok(nodes)
}
