//! Clusters in which some nodes can dial out, and take no connection.

use rand::RngExt;
use rand::seq::IteratorRandom;
use rumorwire_core::Rng;

use super::Trial;
use super::setup::{Setup, pick};
use crate::observe::Suspicions;
use crate::{Firewall, NodeId, secs, stack};

impl Setup {
    /// A cluster in which up to three nodes only dial out. Half of these have no faults.
    pub fn draw_dial_only(rng: &mut Rng) -> Self {
        let mut setup = Self::draw(rng);
        // Under the heartbeat detector, a node hears only from those that can dial it.
        setup.choices.detector = "neighbors".into();
        let settings = setup.stack.settings.clone();
        setup.stack = stack(&setup.choices).with(|it| *it = settings);
        // Node 0 is everyone's seed, and its view must have room for them if all others die.
        let count = rng.random_range(1..=3);
        for node in (1..setup.nodes).sample(rng, count) {
            setup.firewalls.push((node, pick(rng, &[Firewall::Drops, Firewall::Rejects])));
        }
        if rng.random_ratio(1, 2) {
            setup.faults.clear();
            setup.network.loss = 0.0;
        }
        setup
    }
}

impl Trial<'_> {
    /// Puts the firewalls up, before any node starts.
    pub(super) fn raise_firewalls(&mut self) {
        for (node, firewall) in self.setup.firewalls.clone() {
            self.cluster.wall(node, firewall);
            self.tell(format_args!("n{node} only dials out: its firewall {firewall:?}"));
        }
        if self.must_suspect_no_one() {
            self.cluster.observe(Suspicions::default());
        }
    }

    /// If firewalls are all that is wrong, checks that a sweep and a shuffle make no suspect.
    pub(super) fn check_suspicions(&mut self) {
        if self.must_suspect_no_one() {
            self.pass(secs(45));
            let suspects = self.cluster.observer::<Suspicions>().nodes().into_iter();
            self.outcome.violations.extend(suspects.map(|it| format!("n{it} was suspected")));
        }
    }

    /// Whether a fault may cut this node off, by taking the nodes that it has dialled.
    pub(super) fn may_be_stranded(&self, node: NodeId) -> bool {
        !self.setup.faults.is_empty() && self.setup.firewalls.iter().any(|it| it.0 == node)
    }

    fn must_suspect_no_one(&self) -> bool {
        let Setup { firewalls, faults, network, .. } = &self.setup;
        !firewalls.is_empty() && faults.is_empty() && network.loss == 0.0
    }
}
