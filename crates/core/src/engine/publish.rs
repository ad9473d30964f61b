//! The way of this node's own messages into the lanes.

use super::Engine;
use super::lane::Lane;
use crate::broadcast::Hold;
use crate::protocol::Pattern;
use crate::{Channel, Host, MessageId, Namespace};

impl Engine {
    /// Adds a message to its lane's batch, or says why the publisher must wait.
    ///
    /// The batch goes out when it is full, when `confirm` is set, or at the next
    /// [`flush`](Self::flush). Only a lane that [`confirms`](Self::confirms) sends a confirmation.
    pub fn publish(
        &mut self,
        topic: &[u8],
        payload: &[u8],
        confirm: bool,
        host: &mut dyn Host,
    ) -> Result<MessageId, Hold> {
        self.publish_in(Namespace::Ordinary, topic, payload, confirm, host)
    }

    /// As [`publish`](Self::publish), in either namespace. The sharded one must have been
    /// [added](Self::add_namespaces).
    pub fn publish_in(
        &mut self,
        namespace: Namespace,
        topic: &[u8],
        payload: &[u8],
        confirm: bool,
        host: &mut dyn Host,
    ) -> Result<MessageId, Hold> {
        let index = self.lane_of(namespace, topic);
        let lane = &mut self.lanes[index];
        if let Some(hold) = lane.broadcast.hold().filter(|hold| hold.covers(topic)) {
            return Err(hold.clone());
        }
        let seq = lane.push(topic, payload, self.written);
        let id = MessageId { origin: self.local.id, channel: lane.channel, seq };
        if confirm || lane.is_full(self.local.stack.settings.retention_bytes) {
            let time_ms = self.batch_time_ms(host.now());
            self.with_lane(index, host, |lane, cx| lane.seal(confirm, time_ms, cx));
        }
        Ok(id)
    }

    /// Sends every batch that has a message.
    pub fn flush(&mut self, host: &mut dyn Host) {
        let time_ms = self.batch_time_ms(host.now());
        self.each_lane(host, |lane, cx| lane.seal(false, time_ms, cx));
    }

    /// Whether a message waits for [`flush`](Self::flush).
    pub fn has_draft(&self) -> bool {
        self.lanes.iter().map(Lane::drafted_bytes).any(|bytes| bytes > 0)
    }

    /// Whether the protocol of this topic can count the nodes that hold a message.
    pub fn confirms(&self, topic: &[u8]) -> bool {
        self.lanes[self.lane_of(Namespace::Ordinary, topic)].broadcast.confirms()
    }

    /// The channels that topics travel on.
    pub fn topic_channels(&self) -> impl Iterator<Item = Channel> {
        self.lanes.iter().map(|lane| lane.channel)
    }

    /// The channel that this topic travels on.
    pub fn channel_of(&self, namespace: Namespace, topic: &[u8]) -> Channel {
        self.lanes[self.lane_of(namespace, topic)].channel
    }

    /// Whether some publishers on this lane must wait.
    pub fn is_holding(&self, channel: Channel) -> bool {
        self.lanes.iter().any(|lane| lane.channel == channel && lane.broadcast.hold().is_some())
    }

    /// The subscribers' backlog has shrunk or changed, which may let publishers go on.
    pub fn on_drained(&mut self, host: &mut dyn Host) {
        self.each_lane(host, |lane, cx| lane.broadcast.on_drained(cx));
    }

    /// The lanes of the ordinary topics, each with its index and its rule's pattern.
    pub(super) fn ruled_lanes(&self) -> impl Iterator<Item = (usize, &Lane, Option<&Pattern>)> {
        let plans = &self.local.stack.lanes;
        let lanes = self.lanes.iter().enumerate().skip(self.lanes.len() - plans.len());
        lanes.zip(plans).map(|((index, lane), plan)| (index, lane, plan.pattern.as_ref()))
    }

    /// Those of them that may carry a topic of this pattern.
    pub(super) fn lanes_for(
        &self,
        pattern: &Pattern,
    ) -> impl Iterator<Item = (usize, &Lane, Option<&Pattern>)> {
        let mut is_taken = false;
        self.ruled_lanes().filter(move |(.., rule)| {
            let may_carry = !is_taken && rule.is_none_or(|rule| rule.may_overlap(pattern));
            is_taken |= rule.is_some_and(|rule| rule.contains(pattern));
            may_carry
        })
    }

    fn lane_of(&self, namespace: Namespace, topic: &[u8]) -> usize {
        let plans = &self.local.stack.lanes;
        let sharded_lanes = self.lanes.len() - plans.len();
        if namespace == Namespace::Sharded {
            assert_eq!(sharded_lanes, 1, "the driver has added no sharded lane");
            return 0;
        }
        let rules = plans.iter().filter_map(|plan| plan.pattern.as_ref());
        sharded_lanes + rules.take_while(|pattern| !pattern.matches(topic)).count()
    }
}
