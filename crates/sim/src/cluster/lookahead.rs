//! Fetches the memory of the nodes whose turn is near.
//!
//! Successive events are for different nodes, and thousands of nodes do not fit in the CPU's cache.
//! Without prefetching, a large run mostly waits for memory. It changes no result.

use rumorwire_core::wire::Message;
use rumorwire_core::{Channel, PeerId};

use super::Cluster;
use crate::node_of;
use crate::world::{Content, Due};

/// Prefetching has three stages, each this many events ahead: the event, its node, and then the
/// node's protocol and sockets.
const EVENT_AHEAD: usize = 12;
const NODE_AHEAD: usize = 6;
const PARTS_AHEAD: usize = 2;
const CACHE_LINE_BYTES: usize = 64;
/// Prefetch into the L2 cache, which measured faster than L1.
const CACHE_LEVEL: i32 = 1;
/// A cluster of fewer nodes fits in the cache anyway.
const LEAST_NODES: usize = 500;

impl Cluster {
    pub(super) fn look_ahead(&self) {
        if self.len() < LEAST_NODES {
            return;
        }
        if let Some(event) = self.world.peek(EVENT_AHEAD) {
            fetch(event);
        }
        if let Some(Some((process, due))) = self.world.peek(NODE_AHEAD) {
            self.fetch_node(*process, due);
        }
        if let Some(Some((process, due))) = self.world.peek(PARTS_AHEAD) {
            self.fetch_parts(*process, due);
        }
    }

    fn fetch_node(&self, process: PeerId, due: &Due) {
        fetch(&self.engines[node_of(process)]);
        fetch(&self.world.machines[node_of(process)]);
        if let Due::Packet { content: Content::Frame(frame), .. } = due
            && let Some(Message::IHave(have)) = &frame.message
            && let Some(mark) = have.marks.first()
        {
            fetch(mark);
        }
    }

    fn fetch_parts(&self, process: PeerId, due: &Due) {
        let channel = match due {
            Due::Packet { content: Content::Frame(frame), .. } => Channel(frame.channel),
            Due::Alarm(alarm) => alarm.channel,
            _ => return,
        };
        let engine = self.engines[node_of(process)].as_ref();
        if let Some(protocol) = engine.and_then(|engine| engine.protocol(channel)) {
            fetch(protocol);
        }
        if self.world.building.is_none() {
            let sockets = &self.world.machines[node_of(process)].sockets;
            fetch(&sockets[..sockets.len().min(8)]);
        }
    }
}

fn fetch<T: ?Sized>(item: &T) {
    let start = std::ptr::from_ref(item).cast::<u8>();
    // One line more, since the item need not start where a line does.
    for line in 0..size_of_val(item).div_ceil(CACHE_LINE_BYTES) + 1 {
        let address = start.wrapping_add(line * CACHE_LINE_BYTES);
        branches::prefetch_read_data::<u8, CACHE_LEVEL>(address);
    }
}
