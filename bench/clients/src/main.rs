//! Pipelining clients of servers that already run: Rumorwire agents, `redis-server`, `nats-server`.
//!
//! `servers=HOST:PORT,...` names them, and node `i` of the load is a client of server `i`, counted
//! round and round. `protocol=nats` speaks NATS instead of Redis's protocol.

mod dialect;

use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use bytes::{Buf, BytesMut};
use harness::{Load, Publisher, Tally};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpStream, tcp::OwnedWriteHalf},
};

use crate::dialect::Dialect;

const BUFFER_BYTES: usize = 64 * 1024;

fn main() -> Result<()> {
    harness::broadcast::measure(start)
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
        Some("nats") => Dialect::nats(load.payload_bytes),
        _ => Dialect::redis(load.payload_bytes),
    };
    let servers: String = load.setting("servers")?.context("servers= is missing")?;
    let servers = servers.split(',').map(str::parse).collect::<Result<Vec<SocketAddr>, _>>()?;
    let mut clients = Vec::new();
    for (node, (tally, &server)) in tallies.into_iter().zip(servers.iter().cycle()).enumerate() {
        if node < load.publishers {
            let (mut replies, socket) = connect(server, &dialect.hello).await?.into_split();
            // A refused message shows up as lost.
            tokio::spawn(
                async move { tokio::io::copy(&mut replies, &mut tokio::io::sink()).await },
            );
            clients.push(Client { socket, dialect: dialect.clone(), pipeline: Vec::new() });
        }
        // A lone publisher has nothing to receive.
        if node > 0 || load.publishers > 1 {
            let socket = connect(server, &dialect.subscribe).await?;
            tokio::spawn(receive(socket, dialect.message.clone(), load.payload_bytes, tally));
        }
    }
    Ok(clients)
}

async fn connect(server: SocketAddr, greeting: &dialect::Exchange) -> Result<TcpStream> {
    let mut socket = TcpStream::connect(server).await.with_context(|| format!("dial {server}"))?;
    socket.set_nodelay(true)?;
    socket.write_all(greeting.request.as_bytes()).await?;
    let mut reply = Vec::new();
    while !reply.ends_with(greeting.reply_end.as_bytes()) {
        ensure!(socket.read_buf(&mut reply).await? > 0, "{server} closed the connection");
    }
    Ok(socket)
}

/// All messages have one size, so each is `prefix`, a payload and a line's end.
async fn receive(mut socket: TcpStream, prefix: Vec<u8>, payload_bytes: usize, mut tally: Tally) {
    let frame_bytes = prefix.len() + payload_bytes + 2;
    let mut buffer = BytesMut::with_capacity(4 * BUFFER_BYTES);
    while let Ok(1..) = socket.read_buf(&mut buffer).await {
        while buffer.len() >= frame_bytes {
            if let Some(rest) = buffer.strip_prefix(&prefix[..]) {
                tally.record(&rest[..payload_bytes]);
                buffer.advance(frame_bytes);
            } else {
                // A gap notice or a ping. Passing over it leaves any loss to the tally.
                let line_end = buffer.iter().position(|&byte| byte == b'\n');
                buffer.advance(line_end.map_or(buffer.len(), |at| at + 1));
            }
        }
        buffer.reserve(BUFFER_BYTES);
    }
    tally.excuse();
}
