//! Clusters with a table of subscriptions, sharded topics and numbered databases, and with some
//! nodes of a release that knows none of them.

use rand::RngExt;
use rumorwire_core::protocol::Pattern;
use rumorwire_core::store::{self, Section};
use rumorwire_core::{Channel, Namespace, Rng};

use super::Trial;
use super::setup::{Setup, pick};
use crate::stack;

impl Setup {
    /// Any cluster with a roster. In a third of them, some nodes are older.
    pub fn draw_namespaces(rng: &mut Rng) -> Self {
        let mut setup = Self::draw(rng);
        setup.choices.roster = true;
        let settings = setup.stack.settings.clone();
        setup.stack = stack(&setup.choices).with(|it| *it = settings);
        setup.table_bytes = Some(pick(rng, &[8 << 10, 128 << 10, 256 << 20, 256 << 20]));
        setup.namespace = pick(rng, &Namespace::ALL);
        let section = pick(rng, &[Section::Main, Section::Numbered, Section::Numbered]);
        setup.store = setup.store.or(rng.random_ratio(1, 2).then(store::Config::default));
        setup.store = setup.store.map(|config| store::Config { section, ..config });
        if rng.random_ratio(1, 3) {
            setup.outdated = (0..setup.nodes).filter(|_| rng.random_ratio(2, 5)).collect();
        }
        setup
    }
}

impl Trial<'_> {
    /// Has a node open and end subscriptions. Long names make a part of several pages.
    pub(super) fn subscribe(&mut self) {
        if self.tables.is_none() || self.setup.is_routed() {
            return;
        }
        let Some(node) = self.running_node(Channel::SUBSCRIPTIONS) else { return };
        let rng = &mut self.dice;
        let (count, width) = pick(rng, &[(1, 0), (3, 0), (10, 0), (100, 0), (30, 4000)]);
        let (namespace, opening) = (pick(rng, &Namespace::ALL), pick(rng, &[0.2, 0.8, 0.8]));
        let changes = Vec::from_iter((0..count).map(|_| {
            let name = format!("{:width$}", rng.random_range(0..30));
            let make = pick(rng, &[true, false, false, false]);
            let pattern = if make { Pattern::glob(name + "*") } else { Pattern::exact(name) };
            (pattern, rng.random_bool(opening))
        }));
        self.tell(format_args!("n{node} changes {count} subscriptions"));
        if let Some(tables) = &mut self.tables {
            tables.change(&mut self.cluster, (node, namespace), changes);
        }
    }
}
