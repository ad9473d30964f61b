//! Request bodies, read within the limits and the clients' budget.

use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::http::{StatusCode, header};
use bytes::Bytes;
use http_body_util::BodyExt;
use tokio::time::timeout;

use super::failure::{Failure, Result};
use crate::shared::{Agent, Lease};

/// How long a connection may be idle, or take to send a request's head or a piece of its body.
pub const IDLE_TIME: Duration = Duration::from_secs(30);

/// The most that a connection buffers in each direction, and so the longest head of a request.
pub const BUFFER_BYTES: usize = 64 * 1024;

/// How much of a refused body is still read. A client cut off while sending may miss the answer.
const DISCARD_BYTES: usize = 64 << 20;

/// The longest tag value or cluster key that is worth reading.
const TEXT_BYTES: usize = 64 * 1024;

const LEAST_RECORDS_BYTES: usize = 512 * 1024;

/// A whole body, or its current line. Invariant: the budget's lease covers the bytes.
pub struct Buffer {
    bytes: Vec<u8>,
    lease: Lease,
}

impl Buffer {
    pub fn new(agent: &Agent) -> Self {
        Self { bytes: Vec::new(), lease: agent.budget.lease() }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
    }

    pub async fn extend(&mut self, more: &[u8]) -> Result<()> {
        self.reserve(self.bytes.len() + more.len()).await?;
        self.bytes.extend_from_slice(more);
        Ok(())
    }

    async fn reserve(&mut self, total: usize) -> Result<()> {
        if !self.lease.grow(total).await {
            return Err(Failure::no_room());
        }
        self.bytes.reserve(total - self.bytes.len());
        Ok(())
    }
}

/// A whole payload or value.
pub async fn payload(agent: &Agent, request: Request) -> Result<Buffer> {
    read(agent, request, agent.node.max_message(), " (--max-message)").await
}

/// A whole list of keys and values. It has room for the largest value as base64.
pub async fn records(agent: &Agent, request: Request) -> Result<Buffer> {
    let limit = (agent.node.max_message() / 3 * 4 + TEXT_BYTES).max(LEAST_RECORDS_BYTES);
    read(agent, request, limit, "; `rumorwire kv import` sends a file in parts").await
}

/// A whole short text.
pub async fn text(agent: &Agent, request: Request) -> Result<String> {
    super::request::utf8(read(agent, request, TEXT_BYTES, "").await?.bytes, "the body")
}

/// The next piece of a body.
pub async fn piece(body: &mut Body) -> Result<Option<Bytes>> {
    match timeout(IDLE_TIME, body.frame()).await {
        Ok(Some(Ok(frame))) => Ok(Some(frame.into_data().unwrap_or_default())),
        Ok(Some(Err(error))) => Err(Failure::bad_request(format!("broken body: {error}"))),
        Ok(None) => Ok(None),
        Err(_) => Err(Failure::new(StatusCode::REQUEST_TIMEOUT, "the body stopped coming")),
    }
}

/// Reads and drops the rest of a body, unless that is more than [`DISCARD_BYTES`].
pub async fn discard(mut body: Body) {
    let mut bytes = 0;
    while bytes + body.size_hint().lower() <= DISCARD_BYTES as u64
        && let Ok(Some(piece)) = piece(&mut body).await
    {
        bytes += piece.len() as u64;
    }
}

/// Discards a whole body, unless the client sent `Expect` and is waiting to be asked for it.
pub async fn discard_unread(request: Request) {
    if !request.headers().contains_key(header::EXPECT) {
        discard(request.into_body()).await;
    }
}

async fn read(agent: &Agent, request: Request, limit: usize, setting: &str) -> Result<Buffer> {
    let too_large = || {
        let reason = format!("the body is too large: the limit is {limit} bytes{setting}");
        Err(Failure::new(StatusCode::PAYLOAD_TOO_LARGE, reason))
    };
    let declared = usize::try_from(request.body().size_hint().lower()).unwrap_or(usize::MAX);
    if declared > limit {
        discard_unread(request).await;
        return too_large();
    }
    let (mut body, mut buffer) = (request.into_body(), Buffer::new(agent));
    buffer.reserve(declared).await?;
    while let Some(piece) = piece(&mut body).await? {
        if buffer.bytes.len() + piece.len() > limit {
            drop(buffer);
            discard(body).await;
            return too_large();
        }
        buffer.extend(&piece).await?;
    }
    Ok(buffer)
}
