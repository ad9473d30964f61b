//! Dialling the seeds, and the peers that the data directory remembers.

use std::collections::BTreeSet;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use rand::seq::SliceRandom;
use rumorwire_core::Host;
use tokio::task::JoinSet;

use super::connect::connect;
use crate::net::address::resolve;
use crate::runtime::shared::Shared;

/// How many of the seeds that answer are joined. With only one, nodes that start together could
/// form separate pairs.
const SEEDS_JOINED: usize = 3;

/// The addresses of some seeds, each with its place in the settings.
type Resolved = Vec<(usize, BTreeSet<SocketAddr>)>;

/// How many dialled addresses answered as another node, answered as this node, or were silent.
#[derive(Default)]
struct Answers {
    others: usize,
    own: usize,
    silent: usize,
}

/// Resolves the seeds anew, and dials some of their addresses.
pub(super) async fn dial_seeds(shared: Arc<Shared>) {
    let config = shared.config();
    let resolved = resolve_seeds(&shared, |_| true).await;
    let seeds = BTreeSet::from_iter(resolved.iter().flat_map(|(_, it)| it).copied());
    let mut addrs = Vec::from_iter(seeds.clone());
    for peer in &config.known_peers {
        addrs.extend(resolve(peer).await.into_iter().flatten().filter(|it| !seeds.contains(it)));
    }
    let is_alone = shared.with(|state| {
        addrs.shuffle(state.io().rng());
        state.choose_seeds(&mut addrs);
        state.engine().neighbors().is_empty()
    });
    let Answers { others, own, silent } = dial(&shared, addrs, &resolved).await;
    shared.with(|state| {
        state.seeds().end(None);
        // Remembered peers may all be gone for good, so a node does not wait for them.
        let has_no_other = seeds.is_empty() || is_only_seed(own, &seeds);
        if is_alone && resolved.len() == config.seeds.len() && others == 0 && has_no_other {
            let (engine, io) = state.engine_io();
            engine.note_silent_peers(silent > 0 && config.left_peers_running);
            engine.on_seed(engine.id(), io);
        }
    });
}

/// Dials one seed with which the node has lost contact.
pub(super) async fn redial_seed(shared: Arc<Shared>, seed: usize) {
    let resolved = resolve_seeds(&shared, |place| place == seed).await;
    let mut addrs: Vec<SocketAddr> = resolved.iter().flat_map(|(_, it)| it).copied().collect();
    shared.with(|state| addrs.shuffle(state.io().rng()));
    addrs.truncate(SEEDS_JOINED);
    dial(&shared, addrs, &resolved).await;
    shared.with(|state| state.seeds().end(Some(seed)));
}

/// Dials these addresses at once, and tells the engine who answers.
async fn dial(shared: &Arc<Shared>, addrs: Vec<SocketAddr>, seeds: &Resolved) -> Answers {
    let mut dials = JoinSet::new();
    for addr in addrs {
        let shared = shared.clone();
        dials.spawn(shared.clone().supervise(async move { (addr, connect(&shared, addr).await) }));
    }
    let mut answers = Answers::default();
    while let Some(Ok((addr, outcome))) = dials.join_next().await {
        let mut named_by = seeds.iter().filter(|(_, addrs)| addrs.contains(&addr));
        match outcome {
            Ok(process) => shared.with(|state| {
                state.seeds().note_answer(addr, process);
                let (engine, io) = state.engine_io();
                let is_own = process == engine.id();
                for (seed, _) in named_by.filter(|(_, addrs)| !is_own || is_only_seed(1, addrs)) {
                    engine.note_seed(*seed, process);
                }
                *(if is_own { &mut answers.own } else { &mut answers.others }) += 1;
                if !is_own && answers.others <= SEEDS_JOINED {
                    engine.on_seed(process, io);
                }
            }),
            // A refusal is in the log already.
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {}
            Err(error) => {
                answers.silent += usize::from(error.kind() != io::ErrorKind::ConnectionRefused);
                let is_alone = || shared.with(|state| state.engine().neighbors().is_empty());
                if named_by.next().is_some() && is_alone() {
                    shared
                        .complain(format!("cannot reach the seed {addr}, and will retry: {error}"));
                }
            }
        }
    }
    answers
}

/// Resolves the seeds whose places `picks` chooses. A seed that does not resolve is left out.
async fn resolve_seeds(shared: &Arc<Shared>, picks: impl Fn(usize) -> bool) -> Resolved {
    let mut resolved = Vec::new();
    for (place, seed) in shared.config().seeds.iter().enumerate().filter(|it| picks(it.0)) {
        match resolve(seed).await {
            Ok(found) => resolved.push((place, found.collect())),
            Err(error) => {
                shared.complain(format!("cannot resolve the seed {seed}, and will retry: {error}"));
            }
        }
    }
    resolved
}

/// Whether all these addresses belong to this node, given that `own` of them answered as this node.
/// A name such as `localhost` also has an address of the IP version that it does not listen on.
fn is_only_seed(own: usize, addrs: &BTreeSet<SocketAddr>) -> bool {
    let is_twin = |a: &SocketAddr, b: &SocketAddr| {
        a.port() == b.port() && a.is_ipv4() != b.is_ipv4() && a.ip().is_loopback()
    };
    own > 0 && (own == addrs.len() || matches!(Vec::from_iter(addrs)[..], [a, b] if is_twin(a, b)))
}
