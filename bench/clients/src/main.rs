//! Pipelining clients of servers that already run: Rumorwire agents, Redis, Valkey or NATS.
//!
//! `servers=HOST:PORT,...` names them, and node `i` of the load is a client of server `i`, counted
//! round and round. `protocol=nats` speaks NATS instead of Redis's protocol. `job=rooms` runs
//! [`rooms`] against one server.

mod connection;
mod dialect;
mod rooms;

use std::{net::SocketAddr, time::Duration};

use anyhow::{Context, Result};
use harness::{Load, Publisher, Tally};
use tokio::{
    io::AsyncWriteExt,
    net::{TcpStream, tcp::OwnedWriteHalf},
};

use crate::{
    connection::{BUFFER_BYTES, connect, read_messages, sender},
    dialect::Dialect,
};

const TOPIC: &str = "bench";
/// Time for the subscriptions to reach every server. NATS loses what is published before that.
const SETTLING_TIME: Duration = Duration::from_millis(300);

fn main() -> Result<()> {
    let load = Load::from_args()?;
    match load.setting::<String>("job")?.as_deref() {
        Some("rooms") => rooms::measure(&load),
        _ => harness::broadcast::measure(start),
    }
}

struct Client {
    socket: OwnedWriteHalf,
    dialect: Dialect,
    pipeline: Vec<u8>,
}

impl Publisher for Client {
    async fn publish(&mut self, payload: &[u8]) -> Result<()> {
        self.pipeline.extend_from_slice(&self.dialect.publish);
        self.pipeline.extend_from_slice(payload);
        self.pipeline.extend_from_slice(b"\r\n");
        if self.pipeline.len() >= BUFFER_BYTES {
            self.flush().await?;
        }
        Ok(())
    }

    async fn flush(&mut self) -> Result<()> {
        self.socket.write_all(&self.pipeline).await?;
        self.pipeline.clear();
        Ok(())
    }
}

async fn start(load: &Load, tallies: Vec<Tally>) -> Result<Vec<Client>> {
    let dialect = match load.setting::<String>("protocol")?.as_deref() {
        Some("nats") => Dialect::nats(TOPIC, load.payload_bytes),
        _ => Dialect::redis(TOPIC, load.payload_bytes),
    };
    let servers: String = load.setting("servers")?.context("servers= is missing")?;
    let servers = servers.split(',').map(str::parse).collect::<Result<Vec<SocketAddr>, _>>()?;
    let mut clients = Vec::new();
    for (node, (tally, &server)) in tallies.into_iter().zip(servers.iter().cycle()).enumerate() {
        if node < load.publishers {
            let socket = sender(server, &dialect.hello).await?;
            clients.push(Client { socket, dialect: dialect.clone(), pipeline: Vec::new() });
        }
        // A lone publisher has nothing to receive.
        if node > 0 || load.publishers > 1 {
            let socket = connect(server, &dialect.subscribe).await?;
            tokio::spawn(receive(socket, dialect.message.clone(), load.payload_bytes, tally));
        }
    }
    tokio::time::sleep(SETTLING_TIME).await;
    Ok(clients)
}

/// All messages have one size, so each is `prefix`, a payload and a line's end.
async fn receive(socket: TcpStream, prefix: Vec<u8>, payload_bytes: usize, mut tally: Tally) {
    let frame_bytes = prefix.len() + payload_bytes + 2;
    read_messages(socket, |bytes| {
        let mut rest = bytes;
        while rest.len() >= frame_bytes {
            if let Some(payload) = rest.strip_prefix(&prefix[..]) {
                tally.record(&payload[..payload_bytes]);
                rest = &rest[frame_bytes..];
            } else {
                // A gap notice or a ping. Passing over it leaves any loss to the tally.
                let line_end = rest.iter().position(|&byte| byte == b'\n');
                rest = &rest[line_end.map_or(rest.len(), |at| at + 1)..];
            }
        }
        bytes.len() - rest.len()
    })
    .await;
    tally.excuse();
}
