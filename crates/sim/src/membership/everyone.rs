//! Full membership without a roster: the view is the list of all processes, dead or alive.

use std::sync::Arc;

use rand::RngExt;
use rumorwire_core::membership::{Membership, full};
use rumorwire_core::protocol::params::{Built, Params};
use rumorwire_core::protocol::sample;
use rumorwire_core::{Context, PeerId, Protocol, Rng, View};

use super::processes::ProcessList;

/// Bounds the draws for a sample. With a steep exponent, far peers are hardly ever drawn.
const DRAWS_PER_PEER: usize = 64;

/// Reads `spatial`. If it is not set and the roster is on, the core's `full` is used instead.
pub fn factory(params: &mut Params, all: &Arc<ProcessList>, roster: bool) -> Built<dyn Membership> {
    let reach = params.number("spatial", 0.0..=16.0)?.map(|it| reach(all.line().len(), it));
    if roster && reach.is_none() {
        return full::factory(roster);
    }
    let everyone = Everyone { all: all.clone(), place: None, reach };
    Ok(Arc::new(move || Box::new(everyone.clone())))
}

#[derive(Clone)]
struct Everyone {
    all: Arc<ProcessList>,
    place: Option<usize>,
    /// For each distance, the weight of all distances up to it on one side.
    reach: Option<Arc<[f64]>>,
}

/// The running sums of the weights of distances. Demers and others give distance d the weight d^-a.
fn reach(nodes: usize, exponent: f64) -> Arc<[f64]> {
    let sums = (1..nodes).scan(0.0, |sum, distance| {
        *sum += (distance as f64).powf(-exponent);
        Some(*sum)
    });
    std::iter::once(0.0).chain(sums).collect()
}

impl Everyone {
    fn draw(&self, place: usize, reach: &[f64], rng: &mut Rng) -> PeerId {
        let line = self.all.line();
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

impl View for Everyone {
    fn neighbors(&self) -> &[PeerId] {
        self.all.others(self.place)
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

impl Membership for Everyone {}

impl Protocol for Everyone {
    fn start(&mut self, cx: &mut Context) {
        self.place = self.all.place(cx.me);
    }
}
