//! Which messages each node is owed, in a run with subscribers.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::NodeId;

/// A node is owed what is published while it subscribes. A message's *rank* is the number of
/// messages that were published before it.
pub struct Audience {
    /// Each message's rank, or `u64::MAX` until it is published.
    ranks: Vec<u64>,
    published: u64,
    /// The ranks that each of a node's subscriptions covers. An open one reaches the last message.
    spans: BTreeMap<NodeId, Vec<Range<u64>>>,
}

impl Audience {
    pub fn new(messages: u64) -> Self {
        Self { ranks: vec![u64::MAX; messages as usize], published: 0, spans: BTreeMap::new() }
    }

    pub fn on_publish(&mut self, message: usize) {
        if let Some(rank) = self.ranks.get_mut(message) {
            *rank = self.published;
            self.published += 1;
        }
    }

    /// Opens (`true`) or ends a node's subscription.
    pub fn on_subscription(&mut self, node: NodeId, opens: bool) {
        let spans = self.spans.entry(node).or_default();
        if opens {
            spans.push(self.published..u64::MAX);
        } else if let Some(last) = spans.last_mut() {
            last.end = self.published;
        }
    }

    pub fn is_subscribed(&self, node: NodeId) -> bool {
        self.spans_of(node).last().is_some_and(|span| span.end == u64::MAX)
    }

    pub fn is_owed(&self, node: NodeId, message: usize) -> bool {
        let rank = self.ranks[message].min(self.published);
        self.spans_of(node).iter().any(|span| span.contains(&rank))
    }

    /// How many messages a node is owed in all, if its subscription stays as it is.
    pub fn owed_to(&self, node: NodeId) -> u64 {
        let messages = self.ranks.len() as u64;
        self.spans_of(node).iter().map(|span| span.end.min(messages) - span.start).sum()
    }

    fn spans_of(&self, node: NodeId) -> &[Range<u64>] {
        self.spans.get(&node).map_or(&[], Vec::as_slice)
    }
}
