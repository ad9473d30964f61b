//! Cursors that the cluster keeps for subscribers that cannot keep their own.

use std::sync::Arc;
use std::time::Duration;

use rumorwire_core::Namespace;
use rumorwire_core::store::{Database, Write};
use rumorwire_core::wire::subscriptions::MAX_TOPIC_BYTES;
use tokio::time::timeout;

use super::store::write_all;
use crate::runtime::{Owner, State};
use crate::{Cursor, Error, Pattern, Result};

const DATABASE: Database = Database::CURSORS;
/// How long a read waits for the node to catch up with the cluster's cursors.
const LOADING_WAIT: Duration = Duration::from_secs(5);

/// The [`Cursor`]s that the cluster keeps, each under a name and a pattern. See
/// [`Topics::named_cursors`](crate::Topics::named_cursors).
///
/// They are replicated and saved as the [`Store`](crate::Store)'s keys are, and count against its
/// limit. The last writer wins. They are in no database that the store shows.
#[derive(Clone, Debug)]
pub struct NamedCursors {
    node: Arc<Owner>,
    namespace: Namespace,
}

impl NamedCursors {
    /// The longest name.
    pub const MAX_NAME_BYTES: usize = 1024;
    /// How many cursors a cluster keeps.
    pub const MAX_CURSORS: u64 = 65_536;
    /// A cursor is forgotten this long after it was last set.
    pub const EXPIRY: Duration = Duration::from_secs(24 * 3600);

    pub(super) fn new(node: Arc<Owner>, namespace: Namespace) -> Self {
        Self { node, namespace }
    }

    /// The cursor that a name has for a pattern.
    ///
    /// A node that has just started waits up to 5 s to load the cursors, and otherwise fails with
    /// [`Error::Loading`].
    pub async fn get(&self, name: impl AsRef<[u8]>, pattern: &Pattern) -> Result<Option<Cursor>> {
        let key = self.key(name.as_ref(), pattern)?;
        // What the data directory has may be old, so it is only the last resort.
        let in_step =
            |state: &mut State| state.store(DATABASE.section()).is_in_step().then_some(());
        timeout(LOADING_WAIT, self.node.until(in_step)).await.unwrap_or(Ok(()))?;
        let (value, cluster) = self.node.while_running(|state| {
            let (cluster, store) = (state.keys().tag(), state.store(DATABASE.section()));
            let value = store.get(&key, state.now()).map(|entry| entry.value().to_vec());
            if store.is_ready() { Ok((value, cluster)) } else { Err(Error::Loading) }
        })??;
        let cursor = value.map(|text| String::from_utf8_lossy(&text).parse::<Cursor>());
        let Some(Cursor { mut seen, .. }) = cursor.transpose()? else { return Ok(None) };
        self.node.while_running(|state| {
            let (engine, io) = state.engine_io();
            engine.adopt_cursor(&mut seen, io);
        })?;
        // It is this cluster's, even if the cluster key has changed since it was set.
        Ok(Some(Cursor { cluster, seen }))
    }

    /// Sets some cursors, each given by its name and pattern. `None` forgets one. They share one sync
    /// of the disk. If some cannot be set, the others still are, and the first error is returned.
    pub async fn set_all<'a>(
        &self,
        cursors: impl IntoIterator<Item = (&'a [u8], &'a Pattern, Option<&'a Cursor>)>,
    ) -> Result<()> {
        let mut room = self.node.with(|state| {
            Self::MAX_CURSORS.saturating_sub(state.store(DATABASE.section()).keys(DATABASE).count)
        });
        let writes = cursors.into_iter().map(|(name, pattern, cursor)| {
            let key = self.key(name, pattern)?;
            let Some(cursor) = cursor else { return Ok(Write::delete(&key)) };
            let is_new =
                |it: &mut State| it.store(DATABASE.section()).get(&key, it.now()).is_none();
            if self.node.with(is_new) {
                let full = format!("the cluster keeps at most {} named cursors", Self::MAX_CURSORS);
                room = room.checked_sub(1).ok_or(Error::Refused(full))?;
            }
            Ok(Write::set(&key, cursor.to_string().as_bytes(), Some(Self::EXPIRY)))
        });
        let writes = writes.collect();
        let answers = write_all(&self.node, DATABASE.section(), writes).await;
        answers.into_iter().try_for_each(|answer| answer.map(drop))
    }

    /// One byte for the namespace and the kind of pattern, the name's length, the name, the pattern.
    fn key(&self, name: &[u8], pattern: &Pattern) -> Result<Vec<u8>> {
        Error::check_size("name", name.len(), Self::MAX_NAME_BYTES)?;
        Error::check_size("pattern", pattern.as_bytes().len(), MAX_TOPIC_BYTES)?;
        let kind = 2 * self.namespace as u8 + u8::from(pattern.is_glob());
        let key =
            [&[kind][..], &(name.len() as u16).to_be_bytes(), name, pattern.as_bytes()].concat();
        Ok(DATABASE.stored_key(&key).into())
    }
}

#[cfg(test)]
mod tests {
    use prost::Message as _;
    use rumorwire_core::{resume, wire};

    use super::*;
    use crate::{Event, Node};

    #[tokio::test]
    async fn a_cursor_from_before_the_time_went_back_gives_a_gap_and_hides_no_message() {
        let (node, pattern) = (Node::builder().start().await.unwrap(), Pattern::exact("t"));
        let future =
            wire::resume::Cursor { as_of_ms: 1 << 50, cutoff_ms: 1 << 50, ..Default::default() };
        let seen = resume::Cursor::decode(&future.encode_to_vec()).unwrap();
        let (named, stored) = (node.topics().named_cursors(), Cursor { cluster: [0; 4], seen });
        named.set_all([(&b"web"[..], &pattern, Some(&stored))]).await.unwrap();

        let cursor = named.get("web", &pattern).await.unwrap().unwrap();
        let builder = node.subscription().pattern(pattern).resume(cursor.clone());
        let mut events = builder.start().await.unwrap();
        node.publish("t", "new").await.unwrap();
        assert!(matches!(events.next().await, Some(Event::Gap(_))));
        assert!(matches!(events.next().await, Some(Event::Message(it)) if !cursor.covers(&it)));
    }
}
