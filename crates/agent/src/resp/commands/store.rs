//! Commands that read, delete or expire the store's keys.

use std::time::Duration;

use bytes::Bytes;
use rumorwire::{Entry, Pattern, Store};

use super::expiry::{self, Expiry, Unit};
use super::{reads, unsupported, writes};
use crate::access::User;
use crate::globs::{Matcher, literal_prefix};
use crate::resp::arguments::{Arguments, excerpt, glob, integer, keyword};
use crate::resp::reply::{Elements, Outcome, Refusal, Reply};
use crate::shared::{Agent, Client, KEY_BYTES, Lease, visible};

const MAX_SCAN_KEYS: i64 = 10_000;
/// How many keys `KEYS` looks at in one go.
const PAGE_KEYS: usize = 1000;

#[derive(Clone, Copy)]
pub enum StoreCommand {
    Get,
    GetMany,
    GetAndExpire,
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
    Flush,
    FlushAll,
}

pub async fn run(
    agent: &Agent,
    (client, store): (&Client, &Store),
    command: StoreCommand,
    arguments: Arguments<'_>,
) -> Outcome {
    let key = arguments.get(0).unwrap_or_default();
    Ok(match command {
        StoreCommand::Get => reads::values(agent, store, arguments).await?.swap_remove(0),
        StoreCommand::GetAndExpire => get_and_expire(agent, store, arguments).await?,
        StoreCommand::GetMany => {
            let values = reads::values(agent, store, arguments).await?;
            // The size is known in advance, so this reply can wait for room and need not fail.
            let bytes = values.iter().map(Reply::held_bytes).sum();
            if bytes > agent.budget.share() {
                return Err(Refusal::too_large("the reply", agent.budget.share()));
            }
            reserve(agent, bytes).await?;
            Reply::Array(values)
        }
        StoreCommand::Delete => writes::delete(agent, store, arguments).await?,
        StoreCommand::Exists => {
            let mut found = 0;
            for key in arguments.iter() {
                found += i64::from(store.get(key).await?.is_some());
            }
            Reply::Integer(found)
        }
        StoreCommand::Type => Reply::Status(store.get(key).await?.map_or("none", |_| "string")),
        StoreCommand::Length => Reply::count(store.get(key).await?.map_or(0, |value| value.len())),
        StoreCommand::Keys => keys(agent, &client.user(), store, &glob(key)?).await?,
        StoreCommand::Scan => scan(agent, &client.user(), store, arguments).await?,
        StoreCommand::Count => {
            Reply::count(visible::key_count(store, client.user().rights()).await?)
        }
        StoreCommand::Expire(unit) => expire(store, unit, arguments).await?,
        StoreCommand::Persist => {
            let expires = store.entry(key).await?.is_some_and(|entry| entry.expires_in.is_some());
            Reply::count(expires && store.expire(key, None).await?)
        }
        StoreCommand::TimeToLive(unit) => match store.entry(key).await?.map(|e| e.expires_in) {
            None => Reply::Integer(-2),
            Some(None) => Reply::Integer(-1),
            Some(Some(left)) => Reply::count(unit.count(left)),
        },
        StoreCommand::Flush => flush(std::slice::from_ref(store), arguments).await?,
        StoreCommand::FlushAll => flush(&agent.databases, arguments).await?,
    })
}

async fn keys(agent: &Agent, user: &User, store: &Store, pattern: &Pattern) -> Outcome {
    let _page = reserve(agent, PAGE_KEYS * KEY_BYTES).await?;
    let (mut found, mut after) = (Elements::new(&agent.budget), None::<Bytes>);
    loop {
        let prefix = literal_prefix(pattern.as_bytes());
        let page = visible::keys(store, user.rights(), prefix, after.as_deref(), PAGE_KEYS).await?;
        after = page.get(PAGE_KEYS - 1).map(|last| last.key.clone());
        matching(page, pattern).await.into_iter().try_for_each(|key| found.push(key))?;
        if after.is_none() {
            return Ok(found.finish());
        }
    }
}

async fn scan(agent: &Agent, user: &User, store: &Store, arguments: Arguments<'_>) -> Outcome {
    let cursor: u64 = excerpt(&arguments[0]).parse().map_err(|_| Refusal::err("invalid cursor"))?;
    let (mut pattern, mut count, mut wants_strings) = (Pattern::glob("*"), 10, true);
    let mut options = arguments.skip(1).iter();
    while let Some(option) = options.next() {
        match (keyword(option).as_str(), options.next()) {
            ("MATCH", Some(value)) => pattern = glob(value)?,
            ("TYPE", Some(value)) => wants_strings = value.eq_ignore_ascii_case(b"string"),
            ("COUNT", Some(value)) if integer(value)? > 0 => {
                count = integer(value)?.min(MAX_SCAN_KEYS) as usize;
            }
            _ => return Err(Refusal::syntax()),
        }
    }
    let forgotten =
        || Refusal::err("invalid cursor: it is not this agent's, or too old; start at 0");
    let after =
        (cursor != 0).then(|| agent.cursors.resume(user.name(), cursor).ok_or_else(forgotten));
    let after = after.transpose()?;

    let _page = reserve(agent, count * KEY_BYTES).await?;
    // Listing one key more than was asked for shows whether the scan goes on.
    let prefix = literal_prefix(pattern.as_bytes());
    let mut page = visible::keys(store, user.rights(), prefix, after.as_deref(), count + 1).await?;
    let next = if page.len() > count {
        agent.cursors.issue(user.name(), &page[count - 1].key, cursor)
    } else {
        0
    };
    page.truncate(if wants_strings { count } else { 0 });
    let keys = Reply::Array(matching(page, &pattern).await);
    Ok(Reply::Array(vec![Reply::bulk(next.to_string()), keys]))
}

async fn reserve(agent: &Agent, bytes: usize) -> Result<Lease, Refusal> {
    agent.budget.reserve(bytes).await.ok_or_else(Refusal::no_room)
}

async fn matching(page: Vec<Entry>, pattern: &Pattern) -> Vec<Reply> {
    let (mut keys, mut matcher) = (Vec::new(), Matcher::default());
    for Entry { key, .. } in page {
        if matcher.matches(pattern, &key).await {
            keys.push(Reply::Bulk(key));
        }
    }
    keys
}

async fn get_and_expire(agent: &Agent, store: &Store, arguments: Arguments<'_>) -> Outcome {
    let expiry = expiry::of_getex(arguments.skip(1))?;
    let entry = store.entry(&arguments[0]).await?;
    reads::count(agent, 1, entry.iter().len());
    let Some(entry) = entry else { return Ok(Reply::Null) };
    match expiry? {
        Expiry::New(ttl) if ttl.or(entry.expires_in).is_some() => {
            set_expiry(store, &entry.key, ttl).await?;
        }
        _ => {}
    }
    Ok(Reply::Bulk(entry.value))
}

async fn expire(store: &Store, unit: Unit, arguments: Arguments<'_>) -> Outcome {
    if let Some(option) = arguments.get(2) {
        let refused = ["EXPIRE NX", "EXPIRE XX", "EXPIRE GT", "EXPIRE LT"];
        unsupported::check_option(&refused, &keyword(option))?;
        return Err(Refusal::err(format_args!("Unsupported option {}", excerpt(option))));
    }
    let name = ["expire", "pexpire", "expireat", "pexpireat"][unit as usize];
    let ttl = unit.time_left(integer(&arguments[1])?, name)?;
    Ok(Reply::count(set_expiry(store, &arguments[0], Some(ttl)).await?))
}

/// Changes a key's expiry, or deletes it if no time is left. Says whether the key was there.
async fn set_expiry(store: &Store, key: &[u8], ttl: Option<Duration>) -> rumorwire::Result<bool> {
    if ttl == Some(Duration::ZERO) { store.delete(key).await } else { store.expire(key, ttl).await }
}

/// Empties these databases. It always waits until it is done, even with `ASYNC`.
async fn flush(databases: &[Store], options: Arguments<'_>) -> Outcome {
    let is_mode = |word| matches!(keyword(word).as_str(), "SYNC" | "ASYNC");
    if options.len() > 1 || !options.iter().all(is_mode) {
        return Err(Refusal::syntax());
    }
    for database in databases {
        database.clear().await?;
    }
    Ok(Reply::OK)
}
