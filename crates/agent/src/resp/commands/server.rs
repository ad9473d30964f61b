//! Small commands about the server: `PING`, `TIME` and `CONFIG`.

use rumorwire::{Pattern, Store};

use super::expiry::unix_time;
use crate::resp::arguments::{Arguments, excerpt};
use crate::resp::reply::{Outcome, Refusal, Reply};
use crate::shared::Agent;

/// The Redis version that the agent claims to be. Clients choose their commands by it.
pub const REDIS_VERSION: &str = "7.0.0";

const NOTIFY: &str = "notify-keyspace-events";
/// The notifications that are always on: generic, string and expiry events, on both channels.
const NOTIFIED: &str = "g$xKE";
/// The other classes of event that may be asked for. Nothing that they are about exists here.
const NEVER_HAPPEN: &str = "Alshzetd";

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

pub fn time(_: &Agent, _: Arguments) -> Outcome {
    let now = unix_time();
    let parts = [now.as_secs(), now.subsec_micros().into()];
    Ok(Reply::Array(parts.map(|part| Reply::bulk(part.to_string())).into()))
}

pub fn get_config(agent: &Agent, patterns: Arguments) -> Outcome {
    let mut unmatched = vec![
        ("appendonly", "no".into()),
        ("databases", Store::DATABASES.to_string()),
        ("maxclients", agent.clients.limit().to_string()),
        ("maxmemory", agent.max_store_bytes.to_string()),
        ("maxmemory-policy", "noeviction".into()),
        (NOTIFY, NOTIFIED.into()),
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

/// Accepts any choice of notifications that the agent gives anyway. Nothing changes.
pub fn set_config(_: &Agent, pairs: Arguments) -> Outcome {
    if !pairs.len().is_multiple_of(2) {
        return Err(Refusal::syntax());
    }
    for pair in pairs.chunks(2) {
        if !pair[0].eq_ignore_ascii_case(NOTIFY.as_bytes()) {
            return Err(Refusal::err(format_args!(
                "CONFIG SET of '{}' is not supported: only {NOTIFY} is, and the agent's flags set \
                 the rest",
                excerpt(&pair[0])
            ))
            .counted_as("CONFIG SET"));
        }
        let is_given =
            |class| [NOTIFIED, NEVER_HAPPEN].iter().any(|it| it.as_bytes().contains(class));
        let reason = match pair[1].iter().find(|class| !is_given(class)) {
            None => continue,
            Some(b'm' | b'n') => "the events keymiss (m) and new (n) are not supported",
            Some(_) => "Invalid event class character. Use 'Ag$lshzxeKEtmdn'.",
        };
        return Err(Refusal::err(format_args!(
            "CONFIG SET failed (possibly related to argument '{NOTIFY}') - {reason}"
        )));
    }
    Ok(Reply::OK)
}
