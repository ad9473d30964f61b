//! `/v1/keys`: rotating the cluster key. Keys travel in bodies, as URLs end up in logs.

use axum::Json;
use axum::extract::Request;
use rumorwire::KeyReport;

use super::body;
use super::failure::Result;
use super::request::{AgentState, NoQuery};
use crate::json;

type Answer = Result<Json<json::KeyReport>>;

pub async fn list(agent: AgentState, _: NoQuery) -> Answer {
    answer(agent.node.keys().list().await?)
}

pub async fn install(agent: AgentState, _: NoQuery, request: Request) -> Answer {
    let key = body::text(&agent, request).await?.trim().parse()?;
    answer(agent.node.keys().install(key).await?)
}

pub async fn use_key(agent: AgentState, _: NoQuery, request: Request) -> Answer {
    answer(agent.node.keys().use_key(body::text(&agent, request).await?.trim()).await?)
}

pub async fn remove(agent: AgentState, _: NoQuery, request: Request) -> Answer {
    answer(agent.node.keys().remove(body::text(&agent, request).await?.trim()).await?)
}

fn answer(report: KeyReport) -> Answer {
    let keys = report.keys.into_iter().map(|key| json::KeyUse {
        fingerprint: key.fingerprint,
        trusted_by: key.trusted_by,
        used_by: key.used_by,
    });
    Ok(Json(json::KeyReport {
        keys: keys.collect(),
        unanswered: report.unanswered,
        would_restart_on_removed: report.would_restart_on_removed,
    }))
}
