//! Who has been suspected.

use std::collections::BTreeSet;

use rumorwire_core::wire::Message;
use rumorwire_core::wire::roster::Status;

use super::{Observer, Sent};
use crate::{NodeId, node_of};

/// The nodes that some node has told another to be suspect or failed.
#[derive(Default)]
pub struct Suspicions(BTreeSet<NodeId>);

impl Suspicions {
    /// The nodes, in order.
    pub fn nodes(&self) -> Vec<NodeId> {
        self.0.iter().copied().collect()
    }
}

impl Observer for Suspicions {
    fn on_send(&mut self, sent: &Sent) {
        if let Some(Message::Records(news)) = &sent.frame.message {
            let records = news.records.iter();
            let doubted =
                records.filter(|it| matches!(it.status(), Status::Suspect | Status::Failed));
            self.0.extend(doubted.map(|record| node_of(record.id)));
        }
    }
}
