//! `/v1/kv`: the replicated store.

use std::time::Duration;

use axum::extract::Request;
use axum::http::{StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bytes::Bytes;

use super::body;
use super::events::{self, Feed, Frame};
use super::failure::{Failure, Result};
use super::request::{AgentState, NoQuery, Query, path_tail};
use crate::json;
use crate::settings::units;
use crate::shared::{KEY_BYTES, Lease};

const DEFAULT_PAGE_KEYS: usize = 1000;
const MAX_PAGE_KEYS: usize = 10_000;

/// A page ends early with the entry that takes it past this size.
const PAGE_BYTES: usize = 1 << 20;

pub async fn get(agent: AgentState, _: NoQuery, uri: Uri) -> Result<Bytes> {
    let value = agent.node.store().get(path_tail(&uri)).await?;
    let value = value.ok_or_else(|| Failure::new(StatusCode::NOT_FOUND, "no such key"))?;
    let mut lease = agent.budget.lease();
    lease.set(value.len());
    Ok(Bytes::from_owner(Leased(value, lease)))
}

pub async fn set(agent: AgentState, request: Request) -> Result<StatusCode> {
    let ttl =
        Query::parse(request.uri(), &["ttl"])?.get("ttl", |text| match units::duration(text)? {
            Duration::ZERO => Err("it must be more than zero".into()),
            ttl => Ok(ttl),
        })?;
    let (key, store) = (path_tail(request.uri()), agent.node.store());
    let value = body::payload(&agent, request).await?;
    match ttl {
        Some(ttl) => store.set_with_ttl(key, value.bytes(), ttl).await?,
        None => store.set(key, value.bytes()).await?,
    }
    Ok(StatusCode::NO_CONTENT)
}

pub async fn delete(agent: AgentState, _: NoQuery, uri: Uri) -> Result<StatusCode> {
    agent.node.store().delete(path_tail(&uri)).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn list(agent: AgentState, uri: Uri) -> Result<Response> {
    let query = Query::parse(&uri, &["prefix", "watch", "limit", "cursor"])?;
    let (prefix, store) = (query.bytes("prefix").unwrap_or_default(), agent.node.store());
    if query.switch("watch")? {
        return Ok(events::respond(
            &agent,
            Feed::Keys(store.watch(prefix).await?),
            Some(Frame::Comment),
        ));
    }
    let limit = query.get("limit", |text| match text.parse() {
        Ok(limit @ 1..=MAX_PAGE_KEYS) => Ok(limit),
        _ => Err(format!("write a number from 1 to {MAX_PAGE_KEYS}")),
    })?;
    let after = query.get("cursor", |text| {
        URL_SAFE_NO_PAD.decode(text).map_err(|_| "give the `next` of the page before".into())
    })?;
    let limit = limit.unwrap_or(DEFAULT_PAGE_KEYS);
    let mut lease = agent.budget.reserve(limit * KEY_BYTES).await.ok_or_else(Failure::no_room)?;
    let found = store.list(prefix, after.as_deref(), limit + 1).await?;

    let mut bytes = 0;
    let entries = found.iter().take(limit).take_while(|entry| {
        let fits = bytes < PAGE_BYTES;
        bytes += if fits { entry.key.len() + entry.value.len() } else { 0 };
        fits
    });
    let page = &found[..entries.count()];
    if !lease.grow(bytes.min(agent.budget.share())).await {
        return Err(Failure::no_room());
    }
    let last = page.last().filter(|_| page.len() < found.len());
    let next = last.map(|entry| URL_SAFE_NO_PAD.encode(&entry.key));
    let page = json::Page { entries: page.iter().map(json::Entry::from).collect(), next };
    let encoded = serde_json::to_vec(&page).unwrap_or_default();
    lease.set(encoded.len());
    let body = Bytes::from_owner(Leased(encoded.into(), lease));
    Ok(([("content-type", "application/json")], body).into_response())
}

/// An answer that counts against the clients' budget until it has been sent.
struct Leased(Bytes, #[expect(dead_code, reason = "held for its drop")] Lease);

impl AsRef<[u8]> for Leased {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}
