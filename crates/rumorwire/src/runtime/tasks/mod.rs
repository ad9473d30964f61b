//! What a node runs in the background.

pub(super) mod clock;
pub(super) mod connect;
#[cfg(feature = "storage")]
pub(super) mod disk_writer;
pub(super) mod exit;
mod link;
mod seeds;

use std::sync::Arc;

use super::shared::Shared;
use super::state::Errand;

pub(super) fn launch(shared: &Arc<Shared>, errand: Errand) {
    match errand {
        Errand::Dial(link, addr) => _ = shared.spawn(|it| connect::dial(it, link, addr)),
        Errand::Redial(peer, addr) => _ = shared.spawn(|it| connect::redial(it, peer, addr)),
        Errand::DialSeeds => _ = shared.spawn(seeds::dial_seeds),
        Errand::RedialSeed(seed) => _ = shared.spawn(|it| seeds::redial_seed(it, seed)),
        Errand::Finish(end) => shared.spawn_outlasting(exit::finish(shared.clone(), end)),
        Errand::Abort(task) => task.abort(),
    }
}
