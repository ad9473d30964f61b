//! Entries, and following the keys with some prefix.

use std::collections::VecDeque;
use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_core::Stream;
use rumorwire_core::Time;
use rumorwire_core::store::{self, Database, Interest, Section, WatchId};

use crate::runtime::{Owner, Waiter};
use crate::{Error, Result};

/// A key with its value.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The key.
    pub key: Bytes,
    /// The value.
    pub value: Bytes,
    /// If the key expires, the time that it had left when it was read.
    pub expires_in: Option<Duration>,
}

/// An item of a [`Watch`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change {
    /// A key has this value: in the snapshot, or from now on.
    Set(Entry),
    /// This key was deleted.
    Deleted(Bytes),
    /// This key expired.
    Expired(Bytes),
    /// The snapshot is complete, and changes follow.
    Synced,
    /// The watch fell far behind, and changes were missed. Discard what you have built from it. If
    /// it began with a snapshot, a new snapshot follows.
    Lagged,
    /// A key keeps its value, and has another expiry or none. Only
    /// [`watch_keys`](crate::Store::watch_keys) gives this. Other watches give [`Set`](Self::Set).
    ExpiryChanged(Entry),
}

/// The kinds of [`Change`] that [`watch_keys`](crate::Store::watch_keys) can be asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ChangeKind {
    /// [`Change::Set`].
    Set,
    /// [`Change::ExpiryChanged`].
    ExpiryChanged,
    /// [`Change::Deleted`].
    Deleted,
    /// [`Change::Expired`].
    Expired,
}

/// A stream of the changes to this node's copy of some keys. It ends when the node has stopped.
///
/// It never holds writers back.
pub struct Watch {
    node: Arc<Owner>,
    section: Section,
    id: WatchId,
    shows_expiry_changes: bool,
    page: VecDeque<store::Change>,
    /// When the page was read.
    read_at: Time,
}

impl Entry {
    pub(super) fn new(entry: &store::Entry, section: Section, now: Time) -> Self {
        let (mut key, value) = entry.to_bytes();
        key.advance(section.prefix_bytes());
        Self { key, value, expires_in: entry.expires_in(now) }
    }
}

impl ChangeKind {
    pub(super) fn in_core(&self) -> store::Kind {
        match self {
            Self::Set => store::Kind::Set,
            Self::ExpiryChanged => store::Kind::Retimed,
            Self::Deleted => store::Kind::Deleted,
            Self::Expired => store::Kind::Expired,
        }
    }
}

impl Watch {
    pub(super) fn open(
        node: &Arc<Owner>,
        database: Database,
        prefix: &[u8],
        interest: Interest,
    ) -> Result<Self> {
        Error::check_size("prefix", prefix.len(), store::MAX_KEY_BYTES)?;
        let (section, prefix) = (database.section(), database.stored_key(prefix));
        let shows_expiry_changes = matches!(interest, Interest::Keys(_));
        let id =
            node.while_running(|it| it.with_store(section, |it, _| it.watch(&prefix, interest)))?;
        let (node, page) = (node.clone(), VecDeque::new());
        Ok(Self { node, section, id, shows_expiry_changes, page, read_at: Time::ZERO })
    }

    /// The next change, or `None` once the node has stopped. Nothing is lost if the future is
    /// dropped.
    pub async fn next(&mut self) -> Option<Change> {
        poll_fn(|cx| Pin::new(&mut *self).poll_next(cx)).await
    }

    /// The next change, if one is there already.
    pub fn try_next(&mut self) -> Option<Change> {
        if self.page.is_empty() {
            self.turn_page(None);
        }
        self.pop()
    }

    /// Fetches the next changes into `page`, and returns whether the node has stopped.
    fn turn_page(&mut self, waker: Option<&Waker>) -> bool {
        let has_ended = self.node.while_intact(|state| {
            let (id, page) = (&self.id, &mut self.page);
            state.with_store(self.section, |store, _| store.poll_watch(id, page, waker.is_some()));
            if let Some(waker) = waker.filter(|_| page.is_empty()) {
                state.io().waiters().wait(Waiter::watch(self.section), id.number(), waker);
            }
            self.read_at = state.now();
            state.life().has_ended()
        });
        has_ended.unwrap_or(true)
    }

    fn pop(&mut self) -> Option<Change> {
        let public = |entry: &store::Entry| Entry::new(entry, self.section, self.read_at);
        Some(match self.page.pop_front()? {
            store::Change::Retimed(entry) if self.shows_expiry_changes => {
                Change::ExpiryChanged(public(&entry))
            }
            store::Change::Set(entry) | store::Change::Retimed(entry) => {
                Change::Set(public(&entry))
            }
            store::Change::Deleted(entry) => Change::Deleted(public(&entry).key),
            store::Change::Expired(entry) => Change::Expired(public(&entry).key),
            store::Change::Synced => Change::Synced,
            store::Change::Lagged => Change::Lagged,
        })
    }
}

impl Stream for Watch {
    type Item = Change;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<Option<Change>> {
        if self.page.is_empty() {
            // A long snapshot must still let the node's own tasks run.
            let budget = ready!(tokio::task::coop::poll_proceed(cx));
            let has_ended = self.turn_page(Some(cx.waker()));
            if self.page.is_empty() && !has_ended {
                return Poll::Pending;
            }
            budget.made_progress();
        }
        Poll::Ready(self.pop())
    }
}

impl fmt::Debug for Watch {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Watch").field("node", &self.node).finish_non_exhaustive()
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        _ = self.node.while_intact(|state| {
            state.io().waiters().forget(Waiter::watch(self.section), self.id.number());
            state.with_store(self.section, |store, _| store.unwatch(&self.id));
        });
    }
}
