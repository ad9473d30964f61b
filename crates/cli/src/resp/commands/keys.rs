//! Commands that read, delete or expire keys.

use std::time::Duration;

use bytes::Bytes;
use rumorwire::{Pattern, Store};

use super::needs_agreement;
use super::writes::{Unit, invalid_expiry};
use crate::agent::Agent;
use crate::agent::channels::literal_prefix;
use crate::resp::arguments::{Arguments, excerpt, integer, keyword};
use crate::resp::reply::{Elements, Outcome, Refusal, Reply};

/// The most keys that one look at the store takes.
const PAGE_KEYS: usize = 10_000;

#[derive(Clone, Copy)]
pub enum KeyCommand {
    Get,
    GetMany,
    Delete,
    Exists,
    Type,
    Length,
    Keys,
    Scan,
    Count,
    Expire(Unit),
    Persist,
    TimeToLive(Unit),
}

pub async fn run(agent: &Agent, command: KeyCommand, arguments: Arguments<'_>) -> Outcome {
    let store = &agent.node.store();
    let key = arguments.get(0).unwrap_or_default();
    Ok(match command {
        KeyCommand::Get => store.get(key).await?.map_or(Reply::Null, Reply::Bulk),
        KeyCommand::GetMany => {
            let mut values = Elements::within(agent.budget.share());
            for key in arguments.iter() {
                values.push(store.get(key).await?.map_or(Reply::Null, Reply::Bulk))?;
            }
            values.finish()
        }
        KeyCommand::Delete => {
            let mut batch = store.batch();
            for key in arguments.iter() {
                batch.delete(key);
            }
            let deleted = batch.commit().await.into_iter().map(|existed| existed.map(i64::from));
            Reply::Integer(deleted.sum::<Result<_, _>>()?)
        }
        KeyCommand::Exists => {
            let mut found = 0;
            for key in arguments.iter() {
                found += i64::from(store.get(key).await?.is_some());
            }
            Reply::Integer(found)
        }
        KeyCommand::Type => Reply::Status(store.get(key).await?.map_or("none", |_| "string")),
        KeyCommand::Length => Reply::count(store.get(key).await?.map_or(0, |value| value.len())),
        KeyCommand::Keys => keys(store, key, Elements::within(agent.budget.share())).await?,
        KeyCommand::Scan => scan(agent, store, arguments).await?,
        KeyCommand::Count => {
            store.ready().await?;
            Reply::count(store.stats().keys)
        }
        KeyCommand::Expire(unit) => expire(store, unit, arguments).await?,
        KeyCommand::Persist => {
            let expires = store.entry(key).await?.is_some_and(|entry| entry.expires_in.is_some());
            Reply::count(expires && store.expire(key, None).await?)
        }
        KeyCommand::TimeToLive(unit) => match store.entry(key).await?.map(|e| e.expires_in) {
            None => Reply::Integer(-2),
            Some(None) => Reply::Integer(-1),
            Some(Some(left)) => Reply::count(unit.round(left)),
        },
    })
}

async fn keys(store: &Store, glob: &[u8], mut found: Elements) -> Outcome {
    let (pattern, mut after) = (Pattern::glob(glob), None::<Bytes>);
    loop {
        let page = store.list(literal_prefix(glob), after.as_deref(), PAGE_KEYS).await?;
        let Some(last) = page.last() else { return Ok(found.finish()) };
        after = Some(last.key.clone());
        for entry in page.into_iter().filter(|entry| pattern.matches(&entry.key)) {
            found.push(Reply::Bulk(entry.key))?;
        }
        tokio::task::yield_now().await;
    }
}

async fn scan(agent: &Agent, store: &Store, arguments: Arguments<'_>) -> Outcome {
    let cursor: u64 = excerpt(&arguments[0]).parse().map_err(|_| Refusal::err("invalid cursor"))?;
    let (mut glob, mut count, mut wants_strings) = (&b"*"[..], 10, true);
    let mut options = arguments.skip(1).iter();
    while let Some(option) = options.next() {
        match (keyword(option).as_str(), options.next()) {
            ("MATCH", Some(value)) => glob = value,
            ("TYPE", Some(value)) => wants_strings = value.eq_ignore_ascii_case(b"string"),
            ("COUNT", Some(value)) if integer(value)? > 0 => {
                count = integer(value)?.min(PAGE_KEYS as i64) as usize;
            }
            _ => return Err(Refusal::syntax()),
        }
    }
    let forgotten =
        || Refusal::err("invalid cursor: it is not this agent's, or too old; start at 0");
    let after = (cursor != 0).then(|| agent.cursors.resume(cursor).ok_or_else(forgotten));
    let after = after.transpose()?;

    // One more than asked for shows whether the scan goes on.
    let mut page = store.list(literal_prefix(glob), after.as_deref(), count + 1).await?;
    let next =
        if page.len() > count { agent.cursors.issue(&page[count - 1].key, cursor) } else { 0 };
    page.truncate(if wants_strings { count } else { 0 });
    let pattern = Pattern::glob(glob);
    let keys = page.into_iter().map(|entry| entry.key).filter(|key| pattern.matches(key));
    let keys = Reply::Array(keys.map(Reply::Bulk).collect());
    Ok(Reply::Array(vec![Reply::bulk(next.to_string()), keys]))
}

async fn expire(store: &Store, unit: Unit, arguments: Arguments<'_>) -> Outcome {
    if let Some(option) = arguments.get(2) {
        return Err(match keyword(option).as_str() {
            option @ ("NX" | "XX" | "GT" | "LT") => needs_agreement(&format!("EXPIRE {option}")),
            _ => Refusal::err(format_args!("Unsupported option {}", excerpt(option))),
        });
    }
    let (key, name) = (&arguments[0], ["expire", "pexpire"][unit as usize]);
    let existed =
        match unit.duration(integer(&arguments[1])?).ok_or_else(|| invalid_expiry(name))? {
            Duration::ZERO => store.delete(key).await?,
            ttl => store.expire(key, Some(ttl)).await?,
        };
    Ok(Reply::count(existed))
}
