//! The replicated store, and its reads.

mod watch;
mod write;

use std::time::Duration;

use bytes::Bytes;
use rumorwire_core::Time;
use rumorwire_core::store;
use tokio::task::coop::consume_budget;
use tokio::time::timeout;

pub use self::watch::{Change, Watch};
pub use self::write::WriteBatch;
pub(crate) use self::write::Writes;
#[cfg(feature = "storage")]
pub(crate) use self::write::refusal;
use crate::driver::{Shared, State};
use crate::{Error, Node, Result};

/// How long a read waits for a store that is loading.
const LOADING_WAIT: Duration = Duration::from_secs(2);
/// The most entries that are read or written in one turn at the node's lock.
pub(crate) const SLICE: usize = 256;

/// Keys and values of any bytes, of which every node has a copy. See [`Node::store`].
///
/// Any node writes, every node reads its own copy, and all agree in the end: the last writer wins.
/// There are no transactions, and nothing on which to build a lock or a counter.
///
/// Until a joining node has loaded the store, reads wait for up to 2 s and then fail with
/// [`Error::Loading`].
///
/// ```
/// # #[tokio::main]
/// # async fn main() -> rumorwire::Result<()> {
/// let node = rumorwire::Node::builder().start().await?;
/// node.store().set("flags/beta", "on").await?;
/// assert_eq!(node.store().get("flags/beta").await?.unwrap(), "on");
/// # node.shutdown().await
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Store {
    node: Node,
}

/// A key with its value.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The key.
    pub key: Bytes,
    /// The value.
    pub value: Bytes,
    /// The time that was left to it when it was read, if it expires.
    pub expires_in: Option<Duration>,
}

/// What this node's copy holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct StoreStats {
    /// Keys with a value.
    pub keys: u64,
    /// What those count against [`max_store_bytes`](crate::Builder::max_store_bytes).
    pub bytes: u64,
    /// Death certificates: what is remembered of deleted and expired keys.
    pub certificates: u64,
    /// Those of them that only a few nodes still keep.
    pub dormant_certificates: u64,
    /// The keys that will expire.
    pub expiring_keys: u64,
}

impl Node {
    /// The replicated store.
    pub fn store(&self) -> Store {
        Store { node: self.clone() }
    }
}

impl Store {
    /// The longest key. The longest value is [`Node::max_message`].
    pub const MAX_KEY_BYTES: usize = store::MAX_KEY_BYTES;

    /// A key's value.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        Ok(self.entry(key).await?.map(|entry| entry.value))
    }

    /// A key's value and expiry.
    pub async fn entry(&self, key: impl AsRef<[u8]>) -> Result<Option<Entry>> {
        let key = key.as_ref();
        self.read(|replica, now| replica.get(key, now).map(|it| Entry::new(it, now))).await
    }

    /// The first `limit` entries whose keys start with `prefix` and come after `after`, in the
    /// order of their keys. For the next page, pass the last key as `after`.
    ///
    /// Writes go on during a long listing. For a view that misses none, use [`watch`](Self::watch).
    pub async fn list(
        &self,
        prefix: impl AsRef<[u8]>,
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Entry>> {
        let (prefix, mut entries) = (prefix.as_ref(), Vec::<Entry>::new());
        loop {
            let after = entries.last().map(|entry| &entry.key[..]).or(after);
            let wanted = SLICE.min(limit - entries.len());
            let slice = |replica: &store::Store, now| -> Vec<Entry> {
                replica
                    .list(prefix, after, now)
                    .take(wanted)
                    .map(|it| Entry::new(it, now))
                    .collect()
            };
            let slice = self.read(slice).await?;
            let is_last = slice.len() < SLICE;
            entries.extend(slice);
            if is_last {
                return Ok(entries);
            }
            tokio::task::yield_now().await;
        }
    }

    /// Whether reads are answered: the store was loaded from a peer or from disk, or there is no
    /// one to load it from.
    pub fn is_ready(&self) -> bool {
        self.shared().with(|state| state.replica().is_ready())
    }

    /// Waits as a read does, and fails as one.
    pub async fn ready(&self) -> Result<()> {
        self.read(|_, _| ()).await
    }

    /// What this node's copy holds at the moment, even while it loads.
    pub fn stats(&self) -> StoreStats {
        let store::Stats { keys, expiring, bytes, certificates, dormant } =
            self.shared().with(|state| state.replica().stats());
        StoreStats {
            keys,
            bytes,
            certificates,
            dormant_certificates: dormant,
            expiring_keys: expiring,
        }
    }

    async fn read<T>(&self, read: impl Fn(&store::Store, Time) -> T) -> Result<T> {
        consume_budget().await;
        let attempt = |state: &mut State| {
            let replica = state.replica();
            replica.is_ready().then(|| read(replica, state.io.now))
        };
        match self.shared().while_running(attempt)? {
            Some(found) => Ok(found),
            None => {
                let waited = timeout(LOADING_WAIT, self.shared().until(attempt)).await;
                waited.unwrap_or(Err(Error::Loading))
            }
        }
    }

    fn shared(&self) -> &Shared {
        &self.node.shared
    }
}

impl Entry {
    fn new(entry: &store::Entry, now: Time) -> Self {
        let (key, value) = entry.to_bytes();
        Self { key, value, expires_in: entry.expires_in(now) }
    }
}

impl State {
    pub(crate) fn replica(&self) -> &store::Store {
        self.engine.service().expect("every node has a replica")
    }

    pub(crate) fn with_replica<T>(
        &mut self,
        call: impl FnOnce(&mut store::Store, &mut rumorwire_core::Context) -> T,
    ) -> T {
        self.call(call).expect("every node has a replica")
    }
}
