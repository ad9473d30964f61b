//! Dialling the seeds, and the peers that the data directory remembers.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use rand::seq::SliceRandom;
use rumorwire_core::PeerId;
use rumorwire_core::wire::roster::Status;
use tokio::task::JoinSet;

use super::dial::{connect, resolve};
use super::listen::complain;
use crate::driver::{Shared, State};

/// How many of the seeds' addresses one round dials, when the node is alone and when it is not.
const SEEDS_WHEN_ALONE: usize = 8;
const SEEDS_OTHERWISE: usize = 2;
/// More than one, so that nodes which start together do not pair off.
const SEEDS_JOINED: usize = 3;
/// Redials of one seed overlap, since a dial to a host that is down takes long to fail.
const MAX_REDIALS: usize = 8;

/// What the rounds remember.
#[derive(Default)]
pub(crate) struct Seeds {
    pub is_dialing: bool,
    /// How many redials of each seed are under way.
    redials: HashMap<usize, usize>,
    /// Who last answered at each address.
    answered: HashMap<SocketAddr, PeerId>,
}

/// The addresses of some seeds, each with its place in the settings.
type Resolved = Vec<(usize, Vec<SocketAddr>)>;

/// At how many addresses a round of dials met another node, met this one, and got no answer at all.
#[derive(Default)]
struct Answers {
    others: usize,
    own: usize,
    silent: usize,
}

/// Resolves the seeds anew, and dials some of their addresses.
pub(crate) async fn dial_seeds(shared: Arc<Shared>) {
    let resolved = resolve_seeds(&shared, 0..shared.config.seeds.len()).await;
    let mut seeds: Vec<SocketAddr> = resolved.iter().flat_map(|(_, it)| it).copied().collect();
    seeds.sort_unstable();
    seeds.dedup();
    let mut addrs = seeds.clone();
    for peer in &shared.config.known_peers {
        addrs.extend(resolve(peer).await.into_iter().flatten().filter(|it| !seeds.contains(it)));
    }
    let is_alone = shared.with(|state| {
        state.choose_seeds(&mut addrs);
        state.engine.neighbors().is_empty()
    });
    let Answers { others, own, silent } = dial(&shared, addrs, &resolved).await;
    shared.with(|state| {
        state.seeds.is_dialing = false;
        // Remembered peers may all be gone for good, so a node does not wait for them.
        let has_no_other = seeds.is_empty() || is_only_seed(own, &seeds);
        if is_alone && resolved.len() == shared.config.seeds.len() && others == 0 && has_no_other {
            state.engine.note_silent_peers(silent > 0 && shared.config.left_peers_running);
            state.engine.on_seed(state.engine.id(), &mut state.io);
        }
    });
}

/// Dials one seed that is missing.
pub(crate) async fn redial_seed(shared: Arc<Shared>, seed: usize) {
    let resolved = resolve_seeds(&shared, seed..seed + 1).await;
    let mut addrs: Vec<SocketAddr> = resolved.iter().flat_map(|(_, it)| it).copied().collect();
    shared.with(|state| addrs.shuffle(&mut state.io.rng));
    addrs.truncate(SEEDS_JOINED);
    dial(&shared, addrs, &resolved).await;
    shared.with(|state| _ = state.seeds.redials.entry(seed).and_modify(|count| *count -= 1));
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
                let is_own = process == state.engine.id();
                state.seeds.answered.insert(addr, process);
                for (seed, _) in named_by.filter(|(_, addrs)| !is_own || is_only_seed(1, addrs)) {
                    state.engine.note_seed(*seed, process);
                }
                *(if is_own { &mut answers.own } else { &mut answers.others }) += 1;
                if !is_own && answers.others <= SEEDS_JOINED {
                    state.engine.on_seed(process, &mut state.io);
                }
            }),
            // A refusal is in the log already.
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {}
            Err(error) => {
                answers.silent += usize::from(error.kind() != io::ErrorKind::ConnectionRefused);
                if named_by.next().is_some() && shared.with(|it| it.engine.neighbors().is_empty()) {
                    complain(
                        shared,
                        format!("cannot reach the seed {addr}, and will retry: {error}"),
                    );
                }
            }
        }
    }
    answers
}

/// Leaves out the seeds whose names have no address.
async fn resolve_seeds(shared: &Shared, places: std::ops::Range<usize>) -> Resolved {
    let mut resolved = Vec::new();
    for (place, seed) in shared.config.seeds.iter().enumerate().take(places.end).skip(places.start)
    {
        match resolve(seed).await {
            Ok(found) => {
                let mut addrs: Vec<SocketAddr> = found.collect();
                addrs.sort_unstable();
                addrs.dedup();
                resolved.push((place, addrs));
            }
            Err(error) => {
                complain(
                    shared,
                    format!("cannot resolve the seed {seed}, and will retry: {error}"),
                );
            }
        }
    }
    resolved
}

/// A name such as `localhost` also has addresses of a family that this node does not listen on.
fn is_only_seed(own: usize, addrs: &[SocketAddr]) -> bool {
    let is_twin = |a: &SocketAddr, b: &SocketAddr| {
        a.port() == b.port() && a.is_ipv4() != b.is_ipv4() && a.ip().is_loopback()
    };
    own > 0 && (own == addrs.len() || matches!(addrs, [a, b] if is_twin(a, b)))
}

impl Seeds {
    /// Counts a redial of this seed as under way, unless too many are.
    pub fn begin_redial(&mut self, seed: usize) -> bool {
        let count = self.redials.entry(seed).or_default();
        let has_room = *count < MAX_REDIALS;
        *count += usize::from(has_room);
        has_room
    }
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
