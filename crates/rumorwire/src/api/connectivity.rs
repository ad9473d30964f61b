//! The notice that a node is cut off.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_core::Stream;

use crate::Connectivity;
use crate::runtime::{Owner, Waiter};

/// A stream of the node's present [`Connectivity`], and then of each change. A slow reader gets only
/// the latest. See [`Node::watch_connectivity`](crate::Node::watch_connectivity).
#[derive(Debug)]
pub struct ConnectivityChanges {
    node: Arc<Owner>,
    id: u64,
    told: Option<Connectivity>,
}

impl ConnectivityChanges {
    pub(super) fn new(node: Arc<Owner>) -> Self {
        Self { id: node.with(|state| state.watch_connectivity()), node, told: None }
    }

    /// The present state or the next change, or `None` once the node has stopped. Nothing is lost if
    /// the future is dropped.
    pub async fn next(&mut self) -> Option<Connectivity> {
        poll_fn(|cx| Pin::new(&mut *self).poll_next(cx)).await
    }
}

impl Stream for ConnectivityChanges {
    type Item = Connectivity;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context) -> Poll<Option<Connectivity>> {
        let Self { node, id, told } = self.get_mut();
        node.with(|state| {
            if state.life().has_ended() {
                return Poll::Ready(None);
            }
            let latest = state.connectivity().latest();
            if std::mem::replace(told, latest) != latest {
                return Poll::Ready(latest);
            }
            state.io().waiters().wait(Waiter::Connectivity, *id, cx.waker());
            Poll::Pending
        })
    }
}

impl Drop for ConnectivityChanges {
    fn drop(&mut self) {
        _ = self.node.while_intact(|state| {
            state.connectivity().close();
            state.io().waiters().forget(Waiter::Connectivity, self.id);
        });
    }
}
