//! A broadcast protocol, with the batch that this node is filling for it.

use std::fmt;
use std::sync::Arc;

use crate::broadcast::Broadcast;
use crate::store::Written;
use crate::wire::Batch;
use crate::wire::batch::{Draft, Writes};
use crate::{Channel, Context, Event, PeerId};

/// A batch is sealed at this size: long enough to hide the cost of a frame, and short enough
/// not to keep control frames waiting.
const BATCH_BYTES: u64 = 63 << 10;

/// A message's identity in the whole cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MessageId {
    /// The process that published it.
    pub origin: PeerId,
    /// The lane that it took.
    pub channel: Channel,
    /// Its number among the origin's messages in that lane.
    pub seq: u64,
}

impl fmt::Display for MessageId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:016x}-{}", self.origin ^ u64::from(self.channel.0), self.seq)
    }
}

pub(crate) struct Lane {
    pub channel: Channel,
    pub broadcast: Box<dyn Broadcast>,
    /// Boxed at the first message, since most simulated nodes never publish.
    filling: Option<Box<Filling>>,
}

/// The next batch, and the writes to each section of the store that came before its last message.
#[derive(Default)]
struct Filling {
    draft: Draft,
    after: [Written; 2],
}

impl Lane {
    pub fn new(channel: Channel, broadcast: Box<dyn Broadcast>) -> Self {
        Self { channel, broadcast, filling: None }
    }

    /// Appends a message that comes `after` these writes, and returns its number.
    pub fn push(&mut self, topic: &[u8], payload: &[u8], after: [Written; 2]) -> u64 {
        let filling = self.filling.get_or_insert_default();
        filling.after = after;
        filling.draft.push(topic, payload)
    }

    /// Whether to seal the draft. Flow control needs batches that are small beside the retention.
    pub fn is_full(&self, retention_bytes: u64) -> bool {
        self.drafted_bytes() as u64 >= BATCH_BYTES.min(retention_bytes / 64)
    }

    pub fn drafted_bytes(&self) -> usize {
        self.filling.as_ref().map_or(0, |filling| filling.draft.bytes())
    }

    pub fn seal(&mut self, confirm: bool, time_ms: u64, cx: &mut Context) {
        let Some(Filling { draft, after }) = self.filling.as_deref_mut() else { return };
        if let Some(batch) = draft.seal(cx.me, &cx.profile.name, confirm) {
            let [after_main, after_numbered] = after.map(|Written { count, at }| {
                let writes = Writes { count, age_ms: cx.age_us(at) / 1000 };
                (count > 0 && self.broadcast.follows_writes()).then_some(writes)
            });
            let time_ms = if self.broadcast.resumes() { time_ms } else { 0 };
            let batch = Arc::new(Batch { after_main, after_numbered, time_ms, ..batch });
            cx.emit(Event::Published(batch.clone()));
            self.broadcast.broadcast(batch, cx);
        }
    }
}
