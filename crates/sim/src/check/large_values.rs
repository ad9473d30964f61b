//! Nodes that write values of up to 4 MiB on a sound network, and announce each at once.

use rand::RngExt;
use rumorwire_core::store::{self, Section, Write};
use rumorwire_core::{Event, Namespace, Rng};

use super::Trial;
use super::setup::{Setup, pick};
use crate::{Load, Tellings, millis, secs};

const SIZES: [usize; 6] = [100, 100, 64 << 10, 1 << 20, 1 << 20, 4 << 20];

impl Setup {
    /// A cluster on which a large value takes much longer than a message, and well under 2 s.
    pub fn draw_large_values(rng: &mut Rng) -> Self {
        let mut setup = Self::draw_sound(rng);
        setup.network.bandwidth = Some(pick(rng, &[125_000_000, 1_250_000_000]));
        setup.table_bytes = Some(1 << 20);
        setup.namespace = pick(rng, &Namespace::ALL);
        let section = pick(rng, &Section::ALL);
        Self { store: Some(store::Config { section, ..store::Config::default() }), ..setup }
    }
}

impl Trial<'_> {
    pub(super) fn run_large_values(mut self) {
        self.assemble();
        self.pass(secs(2));
        let namespace = self.setup.namespace;
        for _ in 0..self.setup.steps {
            let rng = &mut self.dice;
            let [writer, bystander] = [(); 2].map(|()| rng.random_range(..self.setup.nodes));
            let (key, bytes) = ([b'a' + rng.random_range(0..3)], pick(rng, &SIZES));
            let pause = millis(pick(rng, &[1, 20, 300]));
            self.tell(format_args!("n{writer} writes {bytes} B. It and n{bystander} publish"));
            self.write(writer, Write::set(&key, &vec![0; bytes], None));
            for node in [writer, bystander] {
                let load = Load { namespace, ..Load::paced(3, 64, millis(1)) };
                self.cluster.start_load(node, load);
            }
            self.pass(pause);
        }
        self.recover();
        self.check_none_was_ahead();
        let checked = self.cluster.observer::<Tellings>().checked();
        self.require(checked > 0, "no delivery followed a write");
        self.outcome.violations.extend(self.unsafe_history());
    }

    /// On a sound network, no message may come before its writes, not even with a notice.
    pub(super) fn check_none_was_ahead(&mut self) {
        let while_running = self.cluster.histories().iter().flat_map(|history| {
            // A node that stops delivers what it still holds.
            history.entries.iter().take_while(|it| !matches!(it.event, Event::HandedOver(_)))
        });
        let ahead = while_running.filter(|it| matches!(it.event, Event::AheadOfWrites(..))).count();
        self.require(ahead == 0, format_args!("{ahead} batches did not wait for their writes"));
    }
}
