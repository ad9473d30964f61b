//! One round of dialling the seeds, and the peers that the data directory remembers.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use rand::seq::SliceRandom;
use rumorwire_core::PeerId;
use rumorwire_core::roster::Status;
use tokio::task::JoinSet;

use super::dial::{connect, resolve};
use super::listen::complain;
use crate::driver::{Shared, State};

/// How many of the seeds' addresses one round dials, when the node is alone and when it is not.
const SEEDS_WHEN_ALONE: usize = 8;
const SEEDS_OTHERWISE: usize = 2;
/// More than one, so that nodes which start together do not pair off.
const SEEDS_JOINED: usize = 3;

/// What the rounds remember.
#[derive(Default)]
pub(crate) struct Seeds {
    pub is_dialing: bool,
    /// Who last answered at each address.
    answered: HashMap<SocketAddr, PeerId>,
}

/// Resolves the seeds anew, and dials some of their addresses.
pub(crate) async fn dial_seeds(shared: Arc<Shared>) {
    let (seeds, all_resolved) = resolve_seeds(&shared).await;
    let mut addrs = seeds.clone();
    for peer in &shared.config.known_peers {
        addrs.extend(resolve(peer).await.into_iter().flatten().filter(|it| !seeds.contains(it)));
    }
    let (me, is_alone) = shared.with(|state| {
        state.choose_seeds(&mut addrs);
        (state.engine.id(), state.engine.neighbors().is_empty())
    });

    let mut dials = JoinSet::new();
    for addr in addrs {
        let shared = shared.clone();
        dials.spawn(async move { (addr, connect(&shared, addr).await) });
    }
    let (mut joined, mut own) = (0, 0);
    while let Some(Ok((addr, outcome))) = dials.join_next().await {
        match outcome {
            Ok(seed) => shared.with(|state| {
                state.seeds.answered.insert(addr, seed);
                if seed == me {
                    own += 1;
                } else if joined < SEEDS_JOINED {
                    joined += 1;
                    state.engine.on_seed(seed, &mut state.io);
                }
            }),
            // A refusal is in the log already.
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {}
            Err(error) if is_alone && seeds.contains(&addr) => {
                complain(&shared, format!("cannot reach the seed {addr}, and will retry: {error}"));
            }
            Err(_) => {}
        }
    }
    shared.with(|state| {
        state.seeds.is_dialing = false;
        // Remembered peers may all be gone for good, so a node does not wait for them.
        let has_no_other = seeds.is_empty() || is_only_seed(own, &seeds);
        if is_alone && all_resolved && joined == 0 && has_no_other {
            state.engine.on_seed(me, &mut state.io);
        }
    });
}

/// The seeds' addresses, and whether every name had some.
async fn resolve_seeds(shared: &Shared) -> (Vec<SocketAddr>, bool) {
    let (mut addrs, mut all_resolved) = (Vec::new(), true);
    for seed in &shared.config.seeds {
        match resolve(seed).await {
            Ok(found) => addrs.extend(found),
            Err(error) => {
                all_resolved = false;
                complain(
                    shared,
                    format!("cannot resolve the seed {seed}, and will retry: {error}"),
                );
            }
        }
    }
    addrs.sort_unstable();
    addrs.dedup();
    (addrs, all_resolved)
}

/// A name such as `localhost` also has addresses of a family that this node does not listen on.
fn is_only_seed(own: usize, addrs: &[SocketAddr]) -> bool {
    let is_twin = |a: &SocketAddr, b: &SocketAddr| {
        a.port() == b.port() && a.is_ipv4() != b.is_ipv4() && a.ip().is_loopback()
    };
    own > 0 && (own == addrs.len() || matches!(addrs, [a, b] if is_twin(a, b)))
}

impl State {
    /// Keeps the addresses that this round dials.
    fn choose_seeds(&mut self, addrs: &mut Vec<SocketAddr>) {
        self.seeds.answered.retain(|addr, _| addrs.contains(addr));
        addrs.shuffle(&mut self.io.rng);
        if self.engine.neighbors().is_empty() {
            return addrs.truncate(SEEDS_WHEN_ALONE);
        }
        // A seed that the roster lists as alive is on this side of any split. Dialling it anyway
        // would cost it a handshake from every node.
        let record = |addr| self.engine.members()?.get(*self.seeds.answered.get(&addr)?);
        addrs.retain(|&addr| record(addr).is_none_or(|seed| seed.status() != Status::Alive));
        addrs.truncate(SEEDS_OTHERWISE);
    }
}
