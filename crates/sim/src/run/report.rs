//! What a run has measured.

use serde::Serialize;

use crate::Overlay;

/// The result of a run. Its JSON is public, and the manual explains each field.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[allow(missing_docs)]
pub struct Report {
    pub seed: u64,
    pub nodes: usize,
    pub live_nodes: usize,
    pub subscribers: Option<usize>,
    pub messages: u64,
    pub reliability: f64,
    pub complete: f64,
    pub rmr: f64,
    pub ldh: f64,
    pub payload_messages: u64,
    pub control_messages: u64,
    pub bytes: u64,
    pub cross_zone_share: f64,
    pub crossings: f64,
    pub bystander_share: Option<f64>,
    pub sent_per_node: Share,
    pub latency_ms: Latency,
    pub t_last: Option<f64>,
    pub gaps: u64,
    pub overlay: Overlay,
    pub violations: Vec<String>,
    pub settled: bool,
}

/// How many payloads the live nodes sent.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[allow(missing_docs)]
pub struct Share {
    pub mean: f64,
    pub max: u64,
}

/// The time from publishing to each delivery on another node.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[allow(missing_docs)]
pub struct Latency {
    pub p50: f64,
    pub p99: f64,
    pub max: f64,
}
