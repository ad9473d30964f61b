//! Clusters in several zones. Whatever has happened, a stream must come to enter each zone once.

use std::collections::BTreeSet;

use rumorwire_core::mix;

use super::Trial;
use super::setup::Setup;
use crate::observe::Traffic;
use crate::{Load, NodeId, millis, secs};

const MEASURED: u64 = 10;

impl Setup {
    /// Spreads one cluster in four over two to four zones. It uses no dice, and so changes no fault.
    pub fn zoned(mut self, seed: u64) -> Self {
        let draw = mix(seed ^ 18);
        if draw.is_multiple_of(4) && self.choices.roster {
            self.zones = 2 + (draw / 4 % 3) as u16;
            // The trials without faults check speeds, which assume a fast network.
            let extras = if self.faults.is_empty() { [0; 3] } else { [0, 10, 40] };
            let extra = millis(extras[(draw / 12 % 3) as usize]);
            let (least, most) = self.network.latency.clone().into_inner();
            self.network.zone_latency = Some(least + extra..=most + extra);
        }
        self
    }

    /// The nodes take the zones in turn.
    pub fn zone_of(&self, node: NodeId) -> Option<u16> {
        (self.zones > 0).then(|| (node % usize::from(self.zones)) as u16)
    }
}

impl Trial<'_> {
    /// On a cluster that has recovered, has a node publish, and counts the crossings once the trees
    /// have had time to settle.
    pub(super) fn drill_zones(&mut self) {
        let Setup { choices, firewalls, outdated, namespace, .. } = &self.setup;
        let is_shared = choices.default.set.get("trees").is_some_and(|it| it == "shared");
        let (namespace, lane) = (*namespace, self.setup.lane());
        if self.setup.zones == 0 || is_shared || !firewalls.is_empty() || !outdated.is_empty() {
            return;
        }
        let Some(node) = self.running_node(lane) else { return };
        self.tell(format_args!("n{node} publishes across the zones"));
        self.cluster.network().jitter = millis(0);
        self.pass(secs(12));
        for count in [3 * MEASURED, MEASURED] {
            self.cluster.observe(Traffic::default());
            self.cluster.start_load(node, Load { namespace, ..Load::paced(count, 0, millis(400)) });
            self.pass(millis(400 * count) + secs(1));
        }
        let receivers = self.cluster.alive().filter(|&it| self.cluster.engine(it).is_in_lane(lane));
        let zones = BTreeSet::from_iter(receivers.map(|it| self.cluster.zone(it))).len() as u64;
        let (crossed, least) = (self.cluster.traffic().across_zones(lane).payloads, zones - 1);
        let failure =
            format_args!("{MEASURED} messages crossed {crossed} times, among {zones} zones");
        self.require(4 * crossed <= 5 * least * MEASURED, failure);
        self.recover();
    }
}
