//! The changes of the store that one connection's `__keyspace@0__` subscriptions could match.
//!
//! A single watch of the store serves them all, so that changes keep their order. Its prefix is as
//! long as possible, so that writes to other keys cost nothing and cannot make the client lag.

use std::task::{Context, Poll};

use futures_util::StreamExt;
use rumorwire::{Change, Result, Store, Watch};

use crate::shared::{KEYSPACE, Kind, literal_prefix};

/// Invariant: every key that a subscription could match starts with `prefix`, which is watched.
#[derive(Default)]
pub struct Keyspace {
    watch: Option<Watch>,
    prefix: Vec<u8>,
}

impl Keyspace {
    pub fn poll_next(&mut self, cx: &mut Context) -> Poll<Option<Change>> {
        self.watch.as_mut().map_or(Poll::Pending, |watch| watch.poll_next_unpin(cx))
    }

    /// Widens the watch for a new subscription. Returns the old watch's unread changes.
    pub async fn cover(&mut self, store: Store, kind: Kind, name: &[u8]) -> Result<Vec<Change>> {
        let Some(mut prefix) = key_prefix(kind, name) else { return Ok(Vec::new()) };
        if self.watch.is_some() {
            if prefix.starts_with(&self.prefix) {
                return Ok(Vec::new());
            }
            prefix = &prefix[..prefix.iter().zip(&self.prefix).take_while(|(a, b)| a == b).count()];
        }
        let (mut wider, mut unread) = (store.watch_changes(prefix).await?, Vec::new());
        // Changes to the old keys now reach both watches. Keep only the old watch's copies.
        while let Some(old) = &mut self.watch {
            while wider.try_next().is_some() {}
            let Some(change) = old.try_next() else { break };
            unread.push(change);
            unread.extend(std::iter::from_fn(|| old.try_next()));
        }
        (self.watch, self.prefix) = (Some(wider), prefix.to_vec());
        Ok(unread)
    }
}

/// The prefix of all keys whose changes a subscription could match. None if it matches none.
fn key_prefix(kind: Kind, name: &[u8]) -> Option<&[u8]> {
    match kind {
        Kind::Channel => name.strip_prefix(KEYSPACE),
        Kind::Pattern => {
            let start = literal_prefix(name);
            let covers_all = start.starts_with(b"__") && KEYSPACE.starts_with(start);
            if covers_all { Some(b"") } else { start.strip_prefix(KEYSPACE) }
        }
    }
}
