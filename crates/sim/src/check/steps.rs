//! The loads and the faults that a seed picks.

use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom};
use rumorwire_core::Channel;
use rumorwire_core::store::Write;
use rumorwire_core::wire::roster::Profile;

use super::Trial;
use super::setup::pick;
use crate::store::random_write;
use crate::{Load, NodeId, millis};

/// The number of keys. It is small, so that most writes overwrite an earlier one.
const KEYS: u32 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Kill,
    Vanish,
    CrashInMidSend,
    Leave,
    Restart,
    Join,
    Freeze,
    Partition,
    Block,
    Reset,
    Skew,
}

/// Every kind of fault.
pub const FAULTS: [Fault; 11] = {
    use Fault::*;
    [Kill, Vanish, CrashInMidSend, Leave, Restart, Join, Freeze, Partition, Block, Reset, Skew]
};

impl Trial<'_> {
    /// Has a running node publish or change its tags, and others write and subscribe.
    pub(super) fn work(&mut self) {
        if self.setup.is_routed() {
            self.come_and_go();
        }
        let namespace = self.setup.namespace;
        let Some(node) = self.running_node(namespace.channel()) else { return };
        let rng = &mut self.dice;
        let (count, payload_bytes) = (rng.random_range(1..24), pick(rng, &[0, 64, 64, 6000]));
        let interval = millis(pick(rng, &[0, 2, 150]));
        match rng.random_range(0..8) {
            0 => {
                self.tell(format_args!("n{node} publishes, and asks for confirmation"));
                // Backpressure may refuse the message, and then there is nothing to check.
                let _ = self.cluster.with(node, |engine, host| {
                    engine.publish_in(namespace, b"t", b"count", true, host)
                });
            }
            1 => {
                self.tell(format_args!("n{node} changes a tag"));
                let tags = [("step".into(), self.outcome.story.len().to_string())].into();
                self.cluster.with(node, |engine, host| {
                    engine.set_profile(Profile { tags, ..Profile::clone(engine.profile()) }, host);
                });
            }
            _ => {
                self.tell(format_args!(
                    "n{node} publishes {count} × {payload_bytes} B, {interval:?} apart"
                ));
                let load = Load { namespace, ..Load::paced(count, payload_bytes, interval) };
                self.cluster.start_load(node, load);
            }
        }
        let section = self.setup.store.unwrap_or_default().section;
        if let Some(writer) = self.running_node(section.channel())
            && let Some(stores) = &mut self.stores
        {
            for _ in 0..count / 4 {
                if !self.cluster.is_alive(writer) {
                    break;
                }
                // A write that is refused for lack of room promises nothing.
                let _ = stores.write(&mut self.cluster, writer, random_write(&mut self.dice, KEYS));
            }
            self.writers.insert(writer);
            self.tell(format_args!("n{writer} writes {} keys", count / 4));
        }
        self.subscribe();
        if self.setup.has_queries {
            self.inquire();
        }
        let pause = millis(pick(&mut self.dice, &[0, 3, 40]));
        self.pass(pause);
    }

    /// Makes a write that must not be refused.
    pub(super) fn write(&mut self, node: NodeId, write: Write) {
        let Some(stores) = &mut self.stores else { return };
        let written = stores.write(&mut self.cluster, node, write);
        self.require(written.is_ok(), "a write was refused");
    }

    /// Starts a random fault, or ends all freezes or all partitions.
    pub(super) fn disturb(&mut self) {
        let machines = self.cluster.len();
        let rng = &mut self.dice;
        let Some(&fault) = self.setup.faults.choose(rng) else { return };
        let (node, other) = (rng.random_range(..machines), rng.random_range(..machines));
        let (sends, skew_ms) = (rng.random_range(1..8), rng.random_range(-100_000..100_000));
        let side: Vec<NodeId> = (0..machines).filter(|_| rng.random_ratio(1, 3)).collect();
        let is_ending = rng.random_ratio(1, 3);
        if matches!(fault, Fault::Partition | Fault::Block | Fault::Freeze) {
            self.note_unrest();
        }
        let cluster = &mut self.cluster;
        let is_running = cluster.is_alive(node) && !cluster.is_frozen(node);
        let what: (_, String) = match fault {
            Fault::Freeze if is_ending => {
                (0..machines).for_each(|node| cluster.thaw(node));
                return self.tell("all thaw");
            }
            Fault::Partition | Fault::Block if is_ending => {
                cluster.heal();
                return self.tell("the network heals");
            }
            Fault::Partition => {
                cluster.partition(side.iter().copied());
                return self.tell(format_args!("nodes {side:?} are split off"));
            }
            Fault::Join => {
                cluster.add(self.setup.spec(machines));
                return self.tell(format_args!("n{machines} starts"));
            }
            Fault::Restart => (cluster.restart(node), "restarts".into()),
            Fault::Kill => (cluster.kill(node), "is killed".into()),
            Fault::Vanish => (cluster.vanish(node), "vanishes".into()),
            _ if !is_running => return,
            Fault::CrashInMidSend => (
                cluster.crash_after_sends(node, self.setup.lane(), sends),
                format!("will crash after {sends} more frames"),
            ),
            Fault::Leave => (cluster.leave(node), "leaves".into()),
            Fault::Freeze => (cluster.freeze(node), "freezes".into()),
            Fault::Block => (cluster.block(node, other), format!("cannot send to n{other}")),
            Fault::Reset => {
                (cluster.reset_link(node, other), format!("loses any link to n{other}"))
            }
            Fault::Skew => (cluster.skew_clock(node, skew_ms), format!("is {skew_ms} ms ahead")),
        };
        if !matches!(fault, Fault::Reset | Fault::Skew) {
            self.touched.insert(node);
        }
        self.tell(format_args!("n{node} {}", what.1));
    }

    /// One of the running nodes that know this channel.
    pub(super) fn running_node(&mut self, channel: Channel) -> Option<NodeId> {
        let cluster = &self.cluster;
        let is_running = |&node: &NodeId| !cluster.is_frozen(node) && !cluster.is_leaving(node);
        cluster
            .alive()
            .filter(is_running)
            .filter(|&it| cluster.runs(it, channel))
            .choose(&mut self.dice)
    }
}
