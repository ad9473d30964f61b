//! What clients and tools ask about the server: `INFO`, `CONFIG GET` and `COMMAND`.

use std::collections::BTreeMap;

use rumorwire::Pattern;

use super::keys::KeyCommand;
use super::table::{COMMANDS, Command, Run};
use super::writes::SetForm;
use crate::resp::arguments::Arguments;
use crate::resp::reply::{Elements, Outcome, Reply};
use crate::resp::session::Session;
use crate::shared::{Agent, Kind};

/// The Redis whose replies the agent gives. Clients choose their commands by it.
pub const REDIS_VERSION: &str = "7.0.0";

pub fn info(session: &mut Session, asked: Arguments) -> Outcome {
    let is_asked = |name: &str| asked.iter().any(|word| word.eq_ignore_ascii_case(name.as_bytes()));
    let all = asked.is_empty() || ["all", "default", "everything"].into_iter().any(is_asked);
    let sections = sections(&session.agent).into_iter().filter(|(name, _)| all || is_asked(name));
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
        // Some clients send nothing while this is 1, yet pub/sub works before the store has synced.
        ("Persistence", vec![("loading", "0".into())]),
        ("Stats", stats),
        ("Replication", vec![("role", "master".into()), ("connected_slaves", "0".into())]),
        ("Cluster", vec![("cluster_enabled", "0".into())]),
        ("Keyspace", Vec::from_iter(database)),
    ]
}

pub fn config(session: &mut Session, patterns: Arguments) -> Outcome {
    let agent = &session.agent;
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
    Ok(Reply::map(matched.into_iter().map(|(name, value)| (name, Reply::bulk(value)))))
}

pub fn help(family: &str) -> Outcome {
    let names = COMMANDS.iter().filter(|command| command.family() == family);
    let names = names.map(|command| Reply::bulk(command.name.replace('|', " ").to_uppercase()));
    Ok(Reply::Array(names.collect()))
}

pub fn count_commands(_: &mut Session, _: Arguments) -> Outcome {
    Ok(Reply::count(supported().len()))
}

pub fn list_commands(_: &mut Session, _: Arguments) -> Outcome {
    Ok(Reply::Array(supported().into_keys().map(Reply::bulk).collect()))
}

/// `redis-cli` asks for these to show hints, and does without.
pub fn document_commands(_: &mut Session, _: Arguments) -> Outcome {
    Ok(Reply::Map(Vec::new()))
}

pub fn describe_commands(session: &mut Session, names: Arguments) -> Outcome {
    let supported = supported();
    if names.is_empty() {
        return Ok(Reply::Array(supported.into_values().map(describe).collect()));
    }
    let mut described = Elements::new(&session.agent.budget);
    for name in names.iter() {
        let command = supported.get(&*String::from_utf8_lossy(name).to_lowercase());
        described.push(command.copied().map_or(Reply::Null, describe))?;
    }
    Ok(described.finish())
}

/// One entry for each first word.
fn supported() -> BTreeMap<&'static str, &'static Command> {
    let commands = COMMANDS.iter().filter(|command| !matches!(command.run, Run::Refused));
    commands.map(|command| (command.family(), command)).collect()
}

fn describe(command: &Command) -> Reply {
    use KeyCommand::{Count, Delete, Exists, Expire, GetMany, Keys, Persist, Scan};
    // The first key's place, the last one's, and the step between them.
    let (flag, keys) = match command.run {
        Run::Set(SetForm::Many) => (Some("write"), [1, -1, 2]),
        Run::Set(_) | Run::Key(Expire(_) | Persist) => (Some("write"), [1, 1, 1]),
        Run::Key(Delete) => (Some("write"), [1, -1, 1]),
        Run::Key(GetMany | Exists) => (Some("readonly"), [1, -1, 1]),
        Run::Key(Keys | Scan | Count) => (Some("readonly"), [0; 3]),
        Run::Key(_) => (Some("readonly"), [1, 1, 1]),
        Run::Publish | Run::Subscribe(_) | Run::Unsubscribe(_) => (Some("pubsub"), [0; 3]),
        _ => (None, [0; 3]),
    };
    let arity = match command.name {
        "command" => -1,
        name if name.contains('|') => -2,
        _ => command.arity.into(),
    };
    let flags = Reply::Set(flag.map(Reply::Status).into_iter().collect());
    let mut fields = vec![Reply::bulk(command.family()), Reply::Integer(arity), flags];
    fields.extend(keys.map(Reply::Integer));
    // Categories, tips, key specifications and subcommands.
    fields.extend([(); 4].map(|()| Reply::Set(Vec::new())));
    Reply::Array(fields)
}
