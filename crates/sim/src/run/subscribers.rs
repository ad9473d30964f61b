//! The nodes that subscribe to the senders' topic, in a run that routes it to its subscribers.

use std::collections::BTreeSet;

use rumorwire_core::engine::Interest;
use rumorwire_core::protocol::Pattern;
use rumorwire_core::{Channel, Time};

use super::meter::Meter;
use crate::scenario::TOPIC;
use crate::{Audit, Cluster, NodeId};

/// Who subscribes now, and how that came about. A node that has died stays listed.
#[derive(Default)]
pub struct Subscribers {
    nodes: BTreeSet<NodeId>,
    changes: Vec<(Time, NodeId, bool)>,
}

impl Subscribers {
    /// The channel of the topic's lane.
    pub fn channel() -> Channel {
        Channel::of_route(TOPIC.as_bytes())
    }

    pub fn contains(&self, node: NodeId) -> bool {
        self.nodes.contains(&node)
    }

    pub fn iter(&self) -> impl Iterator<Item = NodeId> {
        self.nodes.iter().copied()
    }

    /// When each node subscribed (`true`) or unsubscribed.
    pub fn changes(&self) -> &[(Time, NodeId, bool)] {
        &self.changes
    }

    /// Opens (`true`) or ends a node's subscription, and tells the audit and the meter.
    pub fn change(&mut self, node: NodeId, opens: bool, cluster: &mut Cluster) {
        let (now, was_in_lane) = (cluster.now(), cluster.engine(node).is_in_lane(Self::channel()));
        self.changes.push((now, node, opens));
        if let Some(audit) = cluster.observer_mut::<Audit>() {
            audit.on_subscription(now, node, opens, was_in_lane);
        }
        if let Some(meter) = cluster.observer_mut::<Meter>() {
            meter.on_subscription(node, opens);
        }
        let pattern = Pattern::glob(TOPIC);
        cluster.with(node, |engine, host| {
            if opens {
                self.nodes.insert(node);
                engine.add_interest(&pattern, Interest::Overlapping, host);
            } else {
                self.nodes.remove(&node);
                engine.remove_interest(&pattern, Interest::Overlapping, host);
            }
        });
    }
}
