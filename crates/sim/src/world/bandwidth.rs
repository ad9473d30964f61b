//! When frames leave, where bandwidth is limited. As on a real link, the channels take turns.

use std::collections::BTreeMap;

use super::line::Line;
use crate::NodeId;

/// The lines that frames have used. A channel is named by its number.
#[derive(Default)]
pub struct Lines {
    uplinks: BTreeMap<NodeId, Line<u32>>,
    downlinks: BTreeMap<NodeId, Line<(NodeId, u32)>>,
    /// By sender and receiver.
    links: BTreeMap<(NodeId, NodeId), Link>,
}

/// One direction of a link.
#[derive(Default)]
struct Link {
    /// When each channel's last bulk frame will have left, and when it arrives.
    channels: BTreeMap<u32, (u64, u64)>,
    line: Line<u32>,
    /// When the frames arrive that were sent before the link had a limit.
    earlier_due_us: u64,
}

/// A frame to send, and how many bytes a second can carry it.
pub struct Passage {
    pub from: NodeId,
    pub to: NodeId,
    pub channel: u32,
    pub bytes: u64,
    /// The sender's limit for all its links together.
    pub uplink: Option<u64>,
    /// The receiver's limit for all its links together.
    pub downlink: Option<u64>,
    pub link: u64,
}

impl Lines {
    /// When a channel's last bulk frame on a link will have left.
    pub fn free_us(&self, from: NodeId, to: NodeId, channel: u32) -> u64 {
        self.links.get(&(from, to)).and_then(|it| it.channels.get(&channel)).map_or(0, |it| it.0)
    }

    /// Counts a frame against its sender's uplink, and says when it will have left.
    pub fn use_uplink(&mut self, frame: &Passage, now_us: u64) -> u64 {
        let takes_us = frame.uplink.map_or(0, |rate| lasts_us(frame.bytes, rate));
        self.uplinks.entry(frame.from).or_default().carry(frame.channel, now_us, takes_us)
    }

    /// Queues a bulk frame, and says when its first and last bytes leave. `last_due_us` is when the
    /// link's latest frame arrives.
    pub fn queue(&mut self, frame: &Passage, now_us: u64, last_due_us: u64) -> (u64, u64) {
        let &Passage { from, to, channel, bytes, .. } = frame;
        let mut last_us = self.use_uplink(frame, now_us);
        if let Some(rate) = frame.downlink {
            let downlink = self.downlinks.entry(to).or_default();
            last_us = last_us.max(downlink.carry((from, channel), now_us, lasts_us(bytes, rate)));
        }
        let new = || Link { earlier_due_us: last_due_us, ..Link::default() };
        let link = self.links.entry((from, to)).or_insert_with(new);
        let (free_us, _) = link.channels.entry(channel).or_insert((0, link.earlier_due_us));
        let (first_us, takes_us) = (now_us.max(*free_us), lasts_us(bytes, frame.link));
        *free_us = last_us.max(first_us + takes_us).max(link.line.carry(channel, now_us, takes_us));
        (first_us, *free_us)
    }

    /// Delays the arrival of the frame that was just queued, so that it follows its channel's last.
    pub fn keep_order(&mut self, frame: &Passage, due_us: u64) -> u64 {
        let link = self.links.get_mut(&(frame.from, frame.to));
        let Some((_, last_due_us)) = link.and_then(|it| it.channels.get_mut(&frame.channel)) else {
            return due_us;
        };
        *last_due_us = due_us.max(*last_due_us);
        *last_due_us
    }

    /// The link is closed, or has no limit any more.
    pub fn forget(&mut self, from: NodeId, to: NodeId) {
        self.links.remove(&(from, to));
    }
}

pub fn lasts_us(bytes: u64, bytes_per_second: u64) -> u64 {
    bytes * 1_000_000 / bytes_per_second.max(1)
}
