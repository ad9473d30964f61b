//! A client's connection to a server.

use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use bytes::{Buf, BytesMut};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpStream, tcp::OwnedWriteHalf},
};

use crate::dialect::Exchange;

pub const BUFFER_BYTES: usize = 64 * 1024;

pub async fn connect(server: SocketAddr, greeting: &Exchange) -> Result<TcpStream> {
    let mut socket = TcpStream::connect(server).await.with_context(|| format!("dial {server}"))?;
    socket.set_nodelay(true)?;
    socket.write_all(greeting.request.as_bytes()).await?;
    let mut reply = Vec::new();
    while !reply.ends_with(greeting.reply_end.as_bytes()) {
        ensure!(socket.read_buf(&mut reply).await? > 0, "{server} closed the connection");
    }
    Ok(socket)
}

/// A connection whose replies are dropped. A refused message shows up as lost.
pub async fn sender(server: SocketAddr, greeting: &Exchange) -> Result<OwnedWriteHalf> {
    let (mut replies, socket) = connect(server, greeting).await?.into_split();
    tokio::spawn(async move { tokio::io::copy(&mut replies, &mut tokio::io::sink()).await });
    Ok(socket)
}

/// Gives `take` what has come, until the connection ends. It returns how many bytes it has used.
pub async fn read_messages(mut socket: TcpStream, mut take: impl FnMut(&[u8]) -> usize) {
    let mut buffer = BytesMut::with_capacity(4 * BUFFER_BYTES);
    while let Ok(1..) = socket.read_buf(&mut buffer).await {
        buffer.advance(take(&buffer));
        // An empty buffer starts again at its front, which is still in the processor's cache.
        _ = buffer.is_empty() && buffer.try_reclaim(4 * BUFFER_BYTES);
        buffer.reserve(BUFFER_BYTES);
    }
}
