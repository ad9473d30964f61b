//! Counters of what was sent.

use std::collections::{BTreeMap, HashMap};
use std::mem::{Discriminant, discriminant};
use std::ops::AddAssign;

use rumorwire_core::Channel;
use rumorwire_core::wire::Message;

use super::{Observer, Sent};
use crate::NodeId;

/// Frames and bytes, by channel and kind, by sender, and between zones.
#[derive(Default)]
pub struct Traffic {
    /// The name and count of each kind of message. They are only summed, so order does not matter.
    kinds: HashMap<(Channel, Discriminant<Message>), (String, Count)>,
    nodes: Vec<Count>,
    across_zones: BTreeMap<Channel, Count>,
}

/// An amount of traffic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Count {
    /// All frames.
    pub frames: u64,
    /// Their bytes, as encoded and before encryption.
    pub bytes: u64,
    /// The users' messages in them.
    pub payloads: u64,
}

impl Traffic {
    /// Everything.
    pub fn total(&self) -> Count {
        self.sum(|_, _| true)
    }

    /// The messages whose variant has this name, such as `Graft`, on any channel.
    pub fn of_kind(&self, name: &str) -> Count {
        self.sum(|_, kind| kind == name)
    }

    /// What went over one channel.
    pub fn on_channel(&self, channel: Channel) -> Count {
        self.sum(|on, _| on == channel)
    }

    /// What one node sent.
    pub fn from_node(&self, node: NodeId) -> Count {
        self.nodes.get(node).copied().unwrap_or_default()
    }

    /// What went over one channel from any zone to another.
    pub fn across_zones(&self, channel: Channel) -> Count {
        self.across_zones.get(&channel).copied().unwrap_or_default()
    }

    fn sum(&self, is_counted: impl Fn(Channel, &str) -> bool) -> Count {
        let mut total = Count::default();
        let kinds =
            self.kinds.iter().filter(|((channel, _), (name, _))| is_counted(*channel, name));
        kinds.for_each(|(_, (_, count))| total += *count);
        total
    }
}

impl Observer for Traffic {
    fn on_send(&mut self, sent: &Sent) {
        let Some(message) = &sent.frame.message else { return };
        let payloads = message.batch().map_or(0, |batch| batch.count.into());
        let count = Count { frames: 1, bytes: sent.bytes as u64, payloads };
        let channel = Channel(sent.frame.channel);
        let name =
            || format!("{message:?}").chars().take_while(char::is_ascii_alphanumeric).collect();
        let new = || (name(), Count::default());
        self.kinds.entry((channel, discriminant(message))).or_insert_with(new).1 += count;
        self.nodes.resize(self.nodes.len().max(sent.from + 1), Count::default());
        self.nodes[sent.from] += count;
        if sent.crosses_zones() {
            *self.across_zones.entry(channel).or_default() += count;
        }
    }
}

impl Sent<'_> {
    /// Whether the frame goes from one zone to another.
    pub fn crosses_zones(&self) -> bool {
        self.zones.0.zip(self.zones.1).is_some_and(|(from, to)| from != to)
    }
}

impl AddAssign for Count {
    fn add_assign(&mut self, other: Self) {
        self.frames += other.frames;
        self.bytes += other.bytes;
        self.payloads += other.payloads;
    }
}
