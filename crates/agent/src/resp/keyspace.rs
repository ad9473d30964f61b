//! The changes of the store that one connection's `__keyspace@N__` and `__keyevent@N__`
//! subscriptions could match, and the notifications that they become.
//!
//! One watch of each database serves them all, so that its changes keep their order. Its prefix is
//! as long as possible, so that writes to other keys cost nothing and cannot make the client lag.

use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::StreamExt;
use rumorwire::{Change, Pattern, Result, Store, Watch};

use crate::shared::literal_prefix;

/// The names of the `__keyevent@N__` channels.
const EVENTS: [&str; 5] = ["set", "del", "expired", "expire", "persist"];

/// Invariant: every key that a subscription could match starts with the prefix of a watch.
#[derive(Default)]
pub struct Keyspace {
    /// The one that was served longest ago comes first.
    watches: Vec<Watched>,
}

struct Watched {
    database: u8,
    prefix: Vec<u8>,
    watch: Watch,
}

impl Keyspace {
    /// The next change, and its database. The databases take turns.
    pub fn poll_next(&mut self, cx: &mut Context) -> Option<(u8, Change)> {
        for (at, Watched { database, watch, .. }) in self.watches.iter_mut().enumerate() {
            if let Poll::Ready(Some(change)) = watch.poll_next_unpin(cx) {
                let database = *database;
                self.watches.rotate_left(at + 1);
                return Some((database, change));
            }
        }
        None
    }

    /// Widens the watches for a new subscription. Returns the old watches' unread changes.
    pub async fn cover(&mut self, all: &[Store], pattern: &Pattern) -> Result<Vec<(u8, Change)>> {
        let mut unread = Vec::new();
        if !pattern.as_bytes().starts_with(b"__") {
            return Ok(unread);
        }
        for (store, database) in all.iter().zip(0..) {
            if let Some(prefix) = key_prefix(database, pattern) {
                let changes = self.widen(store, database, prefix).await?;
                unread.extend(changes.into_iter().map(|change| (database, change)));
            }
        }
        Ok(unread)
    }

    async fn widen(
        &mut self,
        store: &Store,
        database: u8,
        mut prefix: &[u8],
    ) -> Result<Vec<Change>> {
        let mut old = self.watches.iter_mut().find(|it| it.database == database);
        if let Some(old) = &old {
            if prefix.starts_with(&old.prefix) {
                return Ok(Vec::new());
            }
            prefix = &prefix[..prefix.iter().zip(&old.prefix).take_while(|(a, b)| a == b).count()];
        }
        let mut watch = store.watch_changes(prefix).await?.with_expiry_changes();
        let mut unread = Vec::new();
        // Changes to the old keys now reach both watches. Keep only the old watch's copies.
        while let Some(old) = &mut old {
            while watch.try_next().is_some() {}
            let Some(change) = old.watch.try_next() else { break };
            unread.push(change);
            unread.extend(std::iter::from_fn(|| old.watch.try_next()));
        }
        self.watches.retain(|it| it.database != database);
        self.watches.push(Watched { database, prefix: prefix.to_vec(), watch });
        Ok(unread)
    }
}

/// The channel and the payload of each notification that a change gives.
pub fn notifications(database: u8, change: Change) -> Vec<(Vec<u8>, Bytes)> {
    // The `__keyspace@N__` channels call a change of expiry `set`, as the first release does.
    let (key, payload, events): (_, _, &[_]) = match change {
        Change::Set(it) if it.expires_in.is_some() => (it.key, "set", &["set", "expire"]),
        Change::Set(it) => (it.key, "set", &["set"]),
        Change::ExpiryChanged(it) if it.expires_in.is_some() => (it.key, "set", &["expire"]),
        Change::ExpiryChanged(it) => (it.key, "set", &["persist"]),
        Change::Deleted(key) => (key, "del", &["del"]),
        Change::Expired(key) => (key, "expired", &["expired"]),
        _ => return Vec::new(),
    };
    let of_key = ([keyspace(database).as_bytes(), &key].concat(), payload.into());
    let of_events = events.iter().map(|event| (keyevent(database, event).into(), key.clone()));
    std::iter::once(of_key).chain(of_events).collect()
}

/// The prefix of all keys whose changes a subscription could match. None if it matches none.
fn key_prefix(database: u8, pattern: &Pattern) -> Option<&[u8]> {
    let (name, keyspace) = (pattern.as_bytes(), keyspace(database));
    let start = if pattern.is_glob() { literal_prefix(name) } else { name };
    let could_be_any = pattern.is_glob() && keyspace.as_bytes().starts_with(start);
    if could_be_any || EVENTS.iter().any(|event| pattern.matches(keyevent(database, event))) {
        return Some(b"");
    }
    start.strip_prefix(keyspace.as_bytes())
}

fn keyspace(database: u8) -> String {
    format!("__keyspace@{database}__:")
}

fn keyevent(database: u8, event: &str) -> String {
    format!("__keyevent@{database}__:{event}")
}
