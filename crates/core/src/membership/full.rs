//! Full membership: everyone knows everyone, from the roster or from a simulation's census.

use std::sync::Arc;

use rand::RngExt;

use super::{Census, Membership};
use crate::protocol::params::{Built, Params, SettingsError};
use crate::protocol::sample;
use crate::wire::Message;
use crate::{Context, PeerChange, PeerId, Protocol, Rng, View};

/// With a steep exponent the far peers hardly ever come up, so a large sample stops short.
const DRAWS_PER_PEER: usize = 64;

/// In a simulation, reads `spatial`.
pub(crate) fn factory(
    params: &mut Params,
    census: Option<&Census>,
    has_roster: bool,
) -> Built<dyn Membership> {
    let exponent = params.number("spatial", 0.0..=16.0)?;
    let refuse = |reason: &str| Err(SettingsError(reason.into()));
    match (census.cloned(), exponent) {
        (None, Some(_)) => refuse("parameter `spatial` is for the simulator; agents take a zone"),
        (_, None) if has_roster => Ok(Arc::new(|| Box::new(Listed(Vec::new())))),
        (None, None) => {
            refuse("membership `full` learns of everyone from the roster, which is off")
        }
        (Some(census), exponent) => {
            let reach = exponent.map(|exponent| reach(census.line().len(), exponent));
            let counted = Counted { census, place: None, reach };
            Ok(Arc::new(move || Box::new(counted.clone())))
        }
    }
}

/// The members that the roster lists as alive, in the order of their ids.
struct Listed(Vec<PeerId>);

impl View for Listed {
    fn neighbors(&self) -> &[PeerId] {
        &self.0
    }
}

impl Membership for Listed {
    fn join(&mut self, _: PeerId, _: &mut Context) {}

    fn leave(&mut self, _: &mut Context) {}
}

impl Protocol for Listed {
    fn on_message(&mut self, _: PeerId, _: Message, _: &mut Context) {}

    fn on_peer(&mut self, peer: PeerId, change: PeerChange, cx: &mut Context) {
        match (change, self.0.binary_search(&peer)) {
            (PeerChange::Alive, Err(index)) if peer != cx.me => self.0.insert(index, peer),
            (PeerChange::Failed | PeerChange::Left, Ok(index)) => drop(self.0.remove(index)),
            _ => {}
        }
    }

    fn knows(&self, peer: PeerId) -> bool {
        self.0.binary_search(&peer).is_ok()
    }
}

/// Everyone in the census, dead or alive.
#[derive(Clone)]
struct Counted {
    census: Census,
    place: Option<usize>,
    /// For each distance, the weight of all distances up to it on one side.
    reach: Option<Arc<[f64]>>,
}

/// Demers and others weight a partner at distance d by d to the power of -a.
fn reach(nodes: usize, exponent: f64) -> Arc<[f64]> {
    let sums = (1..nodes).scan(0.0, |sum, distance| {
        *sum += (distance as f64).powf(-exponent);
        Some(*sum)
    });
    std::iter::once(0.0).chain(sums).collect()
}

impl Counted {
    fn draw(&self, place: usize, reach: &[f64], rng: &mut Rng) -> PeerId {
        let line = self.census.line();
        let (left, right) = (place, line.len() - 1 - place);
        let weight = rng.random::<f64>() * (reach[left] + reach[right]);
        let distance = |weight, most: usize| reach.partition_point(|&sum| sum <= weight).min(most);
        if weight < reach[left] {
            line[place - distance(weight, left)]
        } else {
            line[place + distance(weight - reach[left], right)]
        }
    }
}

impl View for Counted {
    fn neighbors(&self) -> &[PeerId] {
        self.census.others(self.place)
    }

    fn sample(&self, count: usize, except: PeerId, rng: &mut Rng) -> Vec<PeerId> {
        let spatial = self.place.zip(self.reach.as_deref());
        let Some((place, reach)) = spatial.filter(|_| count < self.neighbors().len()) else {
            return sample(self.neighbors(), count, except, rng);
        };
        let mut peers = Vec::new();
        for _ in 0..count * DRAWS_PER_PEER {
            let peer = self.draw(place, reach, rng);
            if peer != except && !peers.contains(&peer) {
                peers.push(peer);
            }
            if peers.len() == count {
                break;
            }
        }
        peers
    }
}

impl Membership for Counted {
    fn join(&mut self, _: PeerId, _: &mut Context) {}

    fn leave(&mut self, _: &mut Context) {}
}

impl Protocol for Counted {
    fn start(&mut self, cx: &mut Context) {
        self.place = self.census.place(cx.me);
    }

    fn on_message(&mut self, _: PeerId, _: Message, _: &mut Context) {}
}
