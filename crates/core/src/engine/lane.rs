//! A broadcast protocol, with the batch that this node is filling for it.

use std::fmt;
use std::sync::Arc;

use crate::broadcast::Broadcast;
use crate::wire::batch::Draft;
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
    pub draft: Option<Box<Draft>>,
}

impl Lane {
    pub fn new(channel: Channel, broadcast: Box<dyn Broadcast>) -> Self {
        Self { channel, broadcast, draft: None }
    }

    /// Whether to seal the draft. Flow control needs batches that are small beside the retention.
    pub fn is_full(&self, retention_bytes: u64) -> bool {
        self.drafted_bytes() as u64 >= BATCH_BYTES.min(retention_bytes / 64)
    }

    pub fn drafted_bytes(&self) -> usize {
        self.draft.as_ref().map_or(0, |draft| draft.bytes())
    }

    pub fn seal(&mut self, confirm: bool, cx: &mut Context) {
        let Some(draft) = &mut self.draft else { return };
        if let Some(batch) = draft.seal(cx.me, &cx.profile.name, confirm) {
            let batch = Arc::new(batch);
            cx.emit(Event::Published(batch.clone()));
            self.broadcast.broadcast(batch, cx);
        }
    }
}
