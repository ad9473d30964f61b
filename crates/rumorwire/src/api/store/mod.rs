//! The replicated store.

mod watch;
mod write;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rumorwire_core::Time;
// The released line for `MAX_KEY_BYTES` in `api.txt` spells the module this way.
use rumorwire_core::store::{self as replica, Database, Interest, Section, Write};
use tokio::task::coop::consume_budget;
use tokio::time::timeout;

pub use self::watch::{Change, ChangeKind, Entry, Watch};
use self::write::LOADING_WAIT;
pub(super) use self::write::write_all;
use crate::runtime::{Owner, SLICE, State};
use crate::{Error, Result};

/// How many deletions of [`Store::clear`] share a sync of the disk.
const CLEAR_KEYS: usize = 4096;

/// A key-value store of which every node has a full copy. Keys and values are any bytes. See
/// [`Node::store`](crate::Node::store).
///
/// Any node may write, and every node reads its own copy. The copies agree in the end, and the last
/// writer wins. There are no transactions, and nothing on which to build a lock or a counter.
///
/// The store has sixteen [databases](Self::database), whose keys are apart. A handle is for one.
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
    node: Arc<Owner>,
    database: Database,
}

/// Writes that are carried out in order, and share one sync of the disk. See
/// [`Store::batch`].
///
/// A batch is not a transaction: each write succeeds or fails by itself, and readers may see only
/// some of them.
#[derive(Debug)]
#[must_use = "nothing is written before `commit`"]
pub struct WriteBatch {
    store: Store,
    writes: Vec<Result<Write>>,
}

/// What this node's copy holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct StoreStats {
    /// Keys with a value, in this database.
    pub keys: u64,
    /// The bytes that the keys of all databases count against
    /// [`max_store_bytes`](crate::Builder::max_store_bytes).
    pub bytes: u64,
    /// Tombstones in all databases: the records that deleted and expired keys leave behind.
    pub certificates: u64,
    /// Those tombstones that are past [`tombstone_time`](crate::Builder::tombstone_time), which
    /// only a few nodes still keep.
    pub dormant_certificates: u64,
    /// The keys of this database that will expire.
    pub expiring_keys: u64,
}

impl Store {
    pub(super) fn new(node: Arc<Owner>) -> Self {
        Self { node, database: Database::default() }
    }

    /// Watches the keys that start with `prefix`. The watch gives a snapshot of them, then
    /// [`Change::Synced`], and then every later change, with none missed in between.
    pub async fn watch(&self, prefix: impl AsRef<[u8]>) -> Result<Watch> {
        self.ready().await?;
        Watch::open(&self.node, self.database, prefix.as_ref(), Interest::Snapshot)
    }

    /// Watches the keys that start with `prefix`, from now on and without a snapshot. It does not
    /// wait for the store to load, so keys that are loaded later come as changes.
    pub async fn watch_changes(&self, prefix: impl AsRef<[u8]>) -> Result<Watch> {
        Watch::open(&self.node, self.database, prefix.as_ref(), Interest::Changes)
    }

    /// As [`watch_changes`](Self::watch_changes), but gives only these kinds of change, and every
    /// value is empty. So neither large values nor other changes can make it lag.
    pub async fn watch_keys(
        &self,
        prefix: impl AsRef<[u8]>,
        kinds: &[ChangeKind],
    ) -> Result<Watch> {
        let interest = Interest::Keys(kinds.iter().map(ChangeKind::in_core).collect());
        Watch::open(&self.node, self.database, prefix.as_ref(), interest)
    }

    /// Sets a key's value, and removes any expiry.
    ///
    /// Like every write, it returns once this node has the write, on disk if there is a data
    /// directory. It waits while writes come faster than the cluster takes them. If the future is
    /// dropped, the write may still happen.
    pub async fn set(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.write(self.checked_set(key.as_ref(), value.as_ref(), None)).await.map(drop)
    }

    /// Gives a key a value, which expires after `ttl`.
    pub async fn set_with_ttl(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Result<()> {
        self.write(self.checked_set(key.as_ref(), value.as_ref(), Some(ttl))).await.map(drop)
    }

    /// Deletes a key, and says whether this node had it. It works in a full store, and on a full
    /// disk.
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.write(self.checked(key.as_ref(), Write::delete)).await
    }

    /// Makes a key expire after `ttl`, or never, and says whether this node had it.
    ///
    /// The change applies only to the version of the key that this node has. A later write or
    /// deletion wins over it, even one that has not yet arrived here.
    pub async fn expire(&self, key: impl AsRef<[u8]>, ttl: Option<Duration>) -> Result<bool> {
        self.write(self.checked(key.as_ref(), |key| Write::expire(key, ttl))).await
    }

    /// An empty batch of writes.
    pub fn batch(&self) -> WriteBatch {
        WriteBatch { store: self.clone(), writes: Vec::new() }
    }
}

// A second block keeps the constant at the place that `api.txt` records.
impl Store {
    /// The longest key. The longest value is [`max_message`](crate::Node::max_message).
    pub const MAX_KEY_BYTES: usize = replica::MAX_KEY_BYTES;

    /// A key's value.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        Ok(self.entry(key).await?.map(|entry| entry.value))
    }

    /// The values of several keys, in their order. For many keys, that is several times as quick as
    /// [`get`](Self::get) of each. Writes go on meanwhile, so it is no snapshot.
    pub async fn get_many(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<Bytes>>> {
        let mut values = Vec::with_capacity(keys.len());
        for keys in keys.chunks(SLICE) {
            let keys = Vec::from_iter(keys.iter().map(|it| self.database.stored_key(it.as_ref())));
            let read = |store: &replica::Store, now| {
                Vec::from_iter(store.get_many(&keys, now).map(|entry| Some(entry?.to_value())))
            };
            values.append(&mut self.read(read).await?);
        }
        Ok(values)
    }

    /// A key's value and expiry.
    pub async fn entry(&self, key: impl AsRef<[u8]>) -> Result<Option<Entry>> {
        let key = self.database.stored_key(key.as_ref());
        self.read(|store, now| store.get(&key, now).map(|it| Entry::new(it, self.section(), now)))
            .await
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
        let (prefix, mut entries) =
            (self.database.stored_key(prefix.as_ref()), Vec::<Entry>::new());
        loop {
            let after = entries.last().map(|entry| &entry.key[..]).or(after);
            let after = after.map(|key| self.database.stored_key(key));
            let wanted = SLICE.min(limit - entries.len());
            let slice = |store: &replica::Store, now| -> Vec<Entry> {
                let found = store.list(&prefix, after.as_deref(), now).take(wanted);
                found.map(|it| Entry::new(it, self.section(), now)).collect()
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

    /// Whether the store answers reads. It does once it was loaded from a peer or from disk, or the
    /// node has found no one to load it from.
    pub fn is_ready(&self) -> bool {
        self.node.with(|state| state.store(self.section()).is_ready())
    }

    /// Waits up to 2 s for the store to load, as a read does, and otherwise fails with
    /// [`Error::Loading`].
    pub async fn ready(&self) -> Result<()> {
        self.read(|_, _| ()).await
    }

    /// What this node's copy holds at the moment, even while it loads.
    pub fn stats(&self) -> StoreStats {
        self.node.with(|state| {
            let [main, numbered] = Section::ALL.map(|section| state.store(section).stats());
            let keys = state.store(self.section()).keys(self.database);
            StoreStats {
                keys: keys.count,
                bytes: main.bytes + numbered.bytes,
                certificates: main.tombstones + numbered.tombstones,
                dormant_certificates: main.dormant + numbered.dormant,
                expiring_keys: keys.expiring,
            }
        })
    }

    /// How many databases there are.
    pub const DATABASES: u8 = 16;

    /// The database with this number, from 0 to 15, as Redis's `SELECT` chooses it.
    ///
    /// Nodes of the first release have only database 0, and keep no copy of the others.
    pub fn database(&self, number: u8) -> Result<Self> {
        const { assert!(Self::DATABASES == Database::COUNT) };
        let unknown = || Error::Refused(format!("there is no database {number}: the last is 15"));
        Ok(Self { node: self.node.clone(), database: Database::new(number).ok_or_else(unknown)? })
    }

    /// Deletes the keys that this node has in this database, and returns how many there were.
    ///
    /// Each is an ordinary deletion. So a write that is still on its way from another node, or is
    /// made meanwhile, may stay. If the future is dropped, some of the keys may have been deleted.
    pub async fn clear(&self) -> Result<u64> {
        self.delete_prefix("").await
    }

    /// As [`clear`](Self::clear), for the keys that start with `prefix`.
    pub async fn delete_prefix(&self, prefix: impl AsRef<[u8]>) -> Result<u64> {
        let (prefix, mut deleted, mut after) = (prefix.as_ref(), 0, None::<Bytes>);
        loop {
            let (page, mut batch) =
                (self.list(prefix, after.as_deref(), CLEAR_KEYS).await?, self.batch());
            page.iter().for_each(|entry| _ = batch.delete(&entry.key));
            for existed in batch.commit().await {
                deleted += u64::from(existed?);
            }
            let Some(last) = page.get(CLEAR_KEYS - 1) else { return Ok(deleted) };
            after = Some(last.key.clone());
        }
    }

    async fn read<T>(&self, read: impl Fn(&replica::Store, Time) -> T) -> Result<T> {
        consume_budget().await;
        let attempt = |state: &mut State| {
            let store = state.store(self.section());
            store.is_ready().then(|| read(store, state.now()))
        };
        match self.node.while_running(attempt)? {
            Some(found) => Ok(found),
            None => {
                let waited = timeout(LOADING_WAIT, self.node.until(attempt)).await;
                waited.unwrap_or(Err(Error::Loading))
            }
        }
    }

    fn checked_set(&self, key: &[u8], value: &[u8], ttl: Option<Duration>) -> Result<Write> {
        Error::check_size("value", value.len(), self.node.config().max_message)?;
        self.checked(key, |key| Write::set(key, value, ttl))
    }

    fn checked(&self, key: &[u8], write: impl FnOnce(&[u8]) -> Write) -> Result<Write> {
        Error::check_size("key", key.len(), Self::MAX_KEY_BYTES)?;
        Ok(write(&self.database.stored_key(key)))
    }

    fn section(&self) -> Section {
        self.database.section()
    }

    async fn write(&self, write: Result<Write>) -> Result<bool> {
        let mut answers = write_all(&self.node, self.section(), vec![Ok(write?)]).await;
        answers.pop().unwrap_or(Err(Error::Stopped))
    }
}

impl WriteBatch {
    /// Adds a [`Store::set`].
    pub fn set(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> &mut Self {
        self.push(self.store.checked_set(key.as_ref(), value.as_ref(), None))
    }

    /// Adds a [`Store::set_with_ttl`].
    pub fn set_with_ttl(
        &mut self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> &mut Self {
        self.push(self.store.checked_set(key.as_ref(), value.as_ref(), Some(ttl)))
    }

    /// Adds a [`Store::delete`].
    pub fn delete(&mut self, key: impl AsRef<[u8]>) -> &mut Self {
        self.push(self.store.checked(key.as_ref(), Write::delete))
    }

    /// Adds a [`Store::expire`].
    pub fn expire(&mut self, key: impl AsRef<[u8]>, ttl: Option<Duration>) -> &mut Self {
        self.push(self.store.checked(key.as_ref(), |key| Write::expire(key, ttl)))
    }

    /// How many writes it has.
    pub fn len(&self) -> usize {
        self.writes.len()
    }

    /// Whether it has none.
    pub fn is_empty(&self) -> bool {
        self.writes.is_empty()
    }

    /// Carries out the writes, and gives the outcome of each in their order: true for a set, and
    /// otherwise whether this node had the key. The batch is then empty, and can be used again.
    ///
    /// If the future is dropped, some prefix of the writes still takes effect: none, some or all.
    #[must_use = "each write can fail"]
    pub async fn commit(&mut self) -> Vec<Result<bool>> {
        write_all(&self.store.node, self.store.section(), std::mem::take(&mut self.writes)).await
    }

    fn push(&mut self, write: Result<Write>) -> &mut Self {
        self.writes.push(write);
        self
    }
}
