//! A limited bandwidth, which the frames of several flows share in turn.

use std::collections::BTreeMap;

/// A link, or all that one machine sends or receives. Within a flow, frames go one after another.
///
/// Invariant: together, the flows get no more than the line's time. A frame's arrival is fixed when
/// it is sent, so what a later frame takes of that time delays only the flow's next frames.
pub struct Line<Flow> {
    /// When each flow's last frame will have left.
    free_us: BTreeMap<Flow, u64>,
}

impl<Flow: Ord> Line<Flow> {
    /// Adds a frame that would take `takes_us` on an idle line, and says when it will have left.
    pub fn carry(&mut self, flow: Flow, now_us: u64, takes_us: u64) -> u64 {
        self.free_us.retain(|_, free_us| *free_us > now_us);
        let start_us = self.free_us.remove(&flow).unwrap_or(now_us);
        let mut end_us = start_us + takes_us;
        for other_us in self.free_us.values_mut() {
            let shared_us = other_us.saturating_sub(start_us).min(takes_us);
            end_us += shared_us;
            *other_us += shared_us;
        }
        self.free_us.insert(flow, end_us);
        end_us
    }
}

impl<Flow> Default for Line<Flow> {
    fn default() -> Self {
        Self { free_us: BTreeMap::new() }
    }
}
