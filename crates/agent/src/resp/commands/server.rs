//! What clients and tools ask about the server: `PING`, `SELECT`, `INFO` and `CONFIG GET`.

use rumorwire::Pattern;

use crate::resp::arguments::{Arguments, integer};
use crate::resp::reply::{Outcome, Refusal, Reply};
use crate::shared::{Agent, Kind};

/// The Redis version that the agent claims to be. Clients choose their commands by it.
pub const REDIS_VERSION: &str = "7.0.0";

pub fn select(_: &Agent, arguments: Arguments) -> Outcome {
    match integer(&arguments[0])? {
        0 => Ok(Reply::OK),
        _ => Err(Refusal::err("DB index is out of range")),
    }
}

pub fn ping(only_listens: bool, arguments: Arguments) -> Outcome {
    match arguments.get(0) {
        _ if arguments.len() > 1 => Err(Refusal::arity("ping")),
        text if only_listens => {
            Ok(Reply::Array(vec![Reply::bulk("pong"), Reply::bulk(text.unwrap_or_default())]))
        }
        Some(text) => Ok(Reply::bulk(text)),
        None => Ok(Reply::Status("PONG")),
    }
}

pub fn info(agent: &Agent, asked: Arguments) -> Outcome {
    let is_asked = |name: &str| asked.iter().any(|word| word.eq_ignore_ascii_case(name.as_bytes()));
    let all = asked.is_empty() || ["all", "default", "everything"].into_iter().any(is_asked);
    let sections = sections(agent).into_iter().filter(|(name, _)| all || is_asked(name));
    let sections = sections.map(|(name, fields)| {
        let lines = fields.iter().map(|(field, value)| format!("{field}:{value}\r\n"));
        format!("# {name}\r\n{}", lines.collect::<String>())
    });
    Ok(Reply::Text(sections.collect::<Vec<_>>().join("\r\n")))
}

type Section = (&'static str, Vec<(&'static str, String)>);

fn sections(agent: &Agent) -> [Section; 7] {
    let (status, store) = (agent.node.status(), agent.node.store().stats());
    let server = vec![
        ("redis_version", REDIS_VERSION.into()),
        ("redis_mode", "standalone".into()),
        ("rumorwire_version", env!("CARGO_PKG_VERSION").into()),
        ("process_id", std::process::id().to_string()),
        ("tcp_port", agent.addresses.resp.map_or(0, |address| address.port()).to_string()),
        ("uptime_in_seconds", status.uptime.as_secs().to_string()),
    ];
    let clients = vec![
        ("connected_clients", agent.clients.connected().to_string()),
        ("maxclients", agent.clients.limit().to_string()),
        ("blocked_clients", status.waiting_publishers.to_string()),
    ];
    let stats = vec![
        ("total_connections_received", agent.clients.accepted().to_string()),
        ("rejected_connections", agent.clients.refused().to_string()),
        ("evicted_clients", agent.budget.evicted().to_string()),
        ("pubsub_channels", agent.channels.count(Kind::Channel).to_string()),
        ("pubsub_patterns", agent.channels.count(Kind::Pattern).to_string()),
    ];
    // Parsers expect `avg_ttl`, for which Redis too says 0 until it has an estimate.
    let counts = format!("keys={},expires={},avg_ttl=0", store.keys, store.expiring_keys);
    let database = (store.keys > 0).then_some(("db0", counts));
    [
        ("Server", server),
        ("Clients", clients),
        // Always 0: some clients send nothing at 1, yet pub/sub works while the store loads.
        ("Persistence", vec![("loading", "0".into())]),
        ("Stats", stats),
        ("Replication", vec![("role", "master".into()), ("connected_slaves", "0".into())]),
        ("Cluster", vec![("cluster_enabled", "0".into())]),
        ("Keyspace", Vec::from_iter(database)),
    ]
}

pub fn config(agent: &Agent, patterns: Arguments) -> Outcome {
    let mut unmatched = vec![
        ("appendonly", "no".into()),
        ("databases", "1".into()),
        ("maxclients", agent.clients.limit().to_string()),
        ("maxmemory-policy", "noeviction".into()),
        ("notify-keyspace-events", "Kg$x".into()),
        ("proto-max-bulk-len", agent.node.max_message().to_string()),
        ("save", String::new()),
        ("timeout", "0".into()),
    ];
    let mut matched = Vec::new();
    for pattern in patterns.iter().map(|pattern| Pattern::glob(pattern.to_ascii_lowercase())) {
        matched.extend(unmatched.extract_if(.., |(name, _)| pattern.matches(name)));
    }
    Ok(Reply::Map(matched.into_iter().map(|(name, value)| (name, Reply::bulk(value))).collect()))
}
