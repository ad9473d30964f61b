//! How far the bytes that were written to a client have come.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::send_queue::SendQueue;

/// The most that TLS holds of what it has accepted, until it is flushed.
const TLS_BUFFER_BYTES: u64 = 64 * 1024;

/// Invariant: the client's host has acknowledged at least `arrived_bytes`.
pub struct Outflow {
    /// The connection's own address and the client's, if the kernel can tell of its send queue.
    addresses: Option<(SocketAddr, SocketAddr)>,
    is_tls: bool,
    is_flushed: bool,
    written_bytes: u64,
    arrived_bytes: u64,
    /// Tells the socket to let the kernel take all that there is.
    is_unthrottled: Arc<AtomicBool>,
}

impl Outflow {
    pub(super) fn new(
        addresses: Option<(SocketAddr, SocketAddr)>,
        is_tls: bool,
        is_unthrottled: Arc<AtomicBool>,
    ) -> Self {
        let (written_bytes, arrived_bytes) = (0, 0);
        Self { addresses, is_tls, is_flushed: true, written_bytes, arrived_bytes, is_unthrottled }
    }

    /// Finds out whether the kernel can tell what has arrived. If not, all that was written counts.
    pub fn try_kernel(&mut self) {
        self.addresses.take_if(|&mut (local, peer)| SendQueue::of(local, peer).is_err());
    }

    #[inline]
    pub fn note_written(&mut self, bytes: usize) {
        (self.written_bytes, self.is_flushed) = (self.written_bytes + bytes as u64, !self.is_tls);
    }

    #[inline]
    pub fn note_flushed(&mut self) {
        self.is_flushed = true;
    }

    pub fn written_bytes(&self) -> u64 {
        self.written_bytes
    }

    /// Whether the client's host has the first `bytes`.
    pub fn has_arrived(&mut self, bytes: u64) -> bool {
        if bytes > self.arrived_bytes
            && let Some(queue) = self.queue()
        {
            // Under TLS the queue holds a little more than was written, which errs on the safe side.
            let held = queue.bytes + if self.is_flushed { 0 } else { TLS_BUFFER_BYTES };
            self.arrived_bytes = self.written_bytes.saturating_sub(held).max(self.arrived_bytes);
        }
        bytes <= self.arrived_bytes
    }

    /// Whether a client that goes on reading gets all that was written, even if this process ends.
    pub fn will_arrive(&self) -> bool {
        self.is_flushed && self.queue().is_some_and(|it| it.bytes == 0 || it.waits_for_reader)
    }

    /// Lets the kernel take the last writes, although the client is not reading.
    pub fn unthrottle(&self) {
        self.is_unthrottled.store(true, Relaxed);
    }

    fn queue(&self) -> Option<SendQueue> {
        self.addresses
            .map_or(Some(SendQueue::default()), |(local, peer)| SendQueue::of(local, peer).ok())
    }
}
