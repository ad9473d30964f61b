//! One node behind a thin link, which carries a large message or is saturated by small ones.

use std::time::Duration;

use rand::RngExt;
use rumorwire_core::Rng;
use rumorwire_core::store::{self, Store, Write};
use rumorwire_core::wire::Message;

use super::Trial;
use super::setup::{Setup, pick};
use crate::observe::{Observer, Sent, Suspicions};
use crate::{Cluster, Load, NodeId, millis, secs};

/// Counts what the thin node is sent in bulk, and the grafts that it sends.
#[derive(Default)]
struct Toll {
    node: NodeId,
    bytes: u64,
    grafts: u64,
}

impl Setup {
    /// A cluster with a store, and with so small a retention that publishers soon wait.
    pub fn draw_thin_link(rng: &mut Rng) -> Self {
        let mut setup = Self::draw_sound(rng);
        setup.stack = setup.stack.with(|it| it.retention_bytes = 4 << 20);
        Self { store: Some(store::Config::default()), ..setup }
    }
}

impl Trial<'_> {
    pub(super) fn run_thin_link(mut self) {
        self.assemble();
        self.pass(secs(2));
        let (nodes, rate) = (self.setup.nodes, pick(&mut self.dice, &[125_000, 250_000]));
        let thin = self.dice.random_range(..nodes);
        let others = Vec::from_iter((1..nodes.min(4)).map(|step| (thin + step) % nodes));
        self.tell(format_args!("n{thin} has {rate} B/s"));
        self.cluster.limit_bandwidth(thin, rate);
        self.cluster.observe(Suspicions::default());
        self.cluster.observe(Toll { node: thin, ..Toll::default() });

        let bytes: u64 = pick(&mut self.dice, &[500_000, 1_000_000]);
        let transfer = Duration::from_micros(bytes * 1_000_000 / rate);
        match self.dice.random_range(0..3) {
            0 => {
                self.tell(format_args!("n{} writes a value of {bytes} B", others[0]));
                self.write(others[0], Write::set(b"large", &vec![0; bytes as usize], None));
                self.expect(transfer, "the value", |it| has_key(it, thin, b"large"));
                self.expect_one_copy(bytes);
            }
            1 => {
                self.tell(format_args!("n{} publishes {bytes} B", others[0]));
                self.cluster.start_load(others[0], Load::flat_out(1, bytes as usize));
                self.write_past_messages(others[0], thin);
                self.expect(transfer, "the message", |it| it.history(thin).delivered == 1);
                self.expect_one_copy(bytes);
            }
            _ => {
                self.tell(format_args!("nodes {others:?} publish as fast as they may"));
                let load = Load::flat_out(1250 / others.len() as u64, 4000);
                others.iter().for_each(|&node| self.cluster.start_load(node, load));
                self.pass(secs(5));
                self.write_past_messages(others[0], thin);
            }
        }
        self.recover();
        let suspects = self.cluster.observer::<Suspicions>().nodes();
        self.require(suspects.is_empty(), format_args!("nodes {suspects:?} were suspected"));
        self.outcome.violations.extend(self.unsafe_history());
    }

    /// Checks that a small write does not wait behind the messages that are on their way.
    fn write_past_messages(&mut self, writer: NodeId, thin: NodeId) {
        self.pass(millis(500));
        self.write(writer, Write::set(b"small", &[0], None));
        self.expect(Duration::ZERO, "a small write", |it| has_key(it, thin, b"small"));
    }

    /// Checks that something arrives within 1.3 times its `transfer` time, and a second.
    fn expect(&mut self, transfer: Duration, what: &str, has_come: impl FnMut(&Cluster) -> bool) {
        let within = transfer * 13 / 10 + secs(1);
        let is_in_time = self.cluster.run_until(has_come, within);
        self.require(is_in_time, format_args!("{what} did not arrive within {within:?}"));
    }

    fn expect_one_copy(&mut self, size: u64) {
        self.pass(secs(2));
        let &Toll { bytes, grafts, .. } = self.cluster.observer();
        self.require(bytes < size * 3 / 2, format_args!("{bytes} B crossed the thin link"));
        self.require(grafts <= 3, format_args!("the thin node grafted {grafts} times"));
    }
}

impl Observer for Toll {
    fn on_send(&mut self, sent: &Sent) {
        let Some(message) = &sent.frame.message else { return };
        let is_graft = matches!(message, Message::Graft(_));
        self.grafts += u64::from(sent.from == self.node && is_graft);
        self.bytes += if sent.to == self.node && message.is_bulk() { sent.bytes as u64 } else { 0 };
    }
}

fn has_key(cluster: &Cluster, node: NodeId, key: &[u8]) -> bool {
    let store = cluster.engine(node).service::<Store>();
    store.is_some_and(|store| store.get(key, cluster.now()).is_some())
}
