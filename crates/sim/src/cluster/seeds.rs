//! Dials a node's seeds when its engine asks, by the same rules as the library.

use rand::seq::IndexedRandom;
use rumorwire_core::PeerId;

use super::Cluster;
use crate::{NodeId, node_of};

/// How many of its seeds' addresses a node dials at a time.
const SEEDS_PER_ROUND: usize = 3;

impl Cluster {
    pub(super) fn dial_seeds(&mut self, node: NodeId) {
        let engine = self.engine(node);
        let is_with_us = |&seed: &NodeId| {
            let listed = engine.members().and_then(|members| members.get(self.process(seed)));
            !engine.neighbors().is_empty() && listed.is_some_and(|seed| seed.is_live())
        };
        let seeds = self.addresses(node, None).into_iter();
        self.dial(node, seeds.filter(|seed| *seed >= self.len() || !is_with_us(seed)).collect());
    }

    pub(super) fn redial_seed(&mut self, node: NodeId, place: usize) {
        self.dial(node, self.addresses(node, Some(place)));
    }

    /// The process `found` answered at the address of one of the node's seeds.
    pub(super) fn on_seed(&mut self, node: NodeId, found: PeerId) {
        let address = node_of(found);
        let places = 0..self.specs.get(&node).map_or(0, |spec| spec.seed_count());
        let places: Vec<usize> =
            places.filter(|&it| self.addresses(node, Some(it)).contains(&address)).collect();
        let is_worth_joining = self.addresses(node, None).contains(&address);
        self.with(node, |engine, host| {
            places.into_iter().for_each(|place| engine.note_seed(place, found));
            if is_worth_joining {
                engine.on_seed(found, host);
            }
        });
    }

    /// The addresses of one seed or of all seeds, without the node's own unless it is the only one.
    fn addresses(&self, node: NodeId, place: Option<usize>) -> Vec<NodeId> {
        let Some(spec) = self.specs.get(&node) else { return Vec::new() };
        let mut addresses = match place.filter(|_| !spec.seeds_share_a_name) {
            Some(place) => Vec::from_iter(spec.seeds.get(place).copied()),
            None => spec.seeds.clone(),
        };
        if addresses.iter().any(|&address| address != node) {
            addresses.retain(|&address| address != node);
        }
        addresses
    }

    fn dial(&mut self, node: NodeId, addresses: Vec<NodeId>) {
        for &address in addresses.sample(&mut self.world.rng, SEEDS_PER_ROUND) {
            self.world.call(node, address as PeerId, true, false);
        }
    }
}
