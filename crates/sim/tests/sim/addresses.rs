//! A node learns whether peers reach its address, and moves to one that more of them do.

use std::time::Duration;

use rumorwire_core::Event;
use rumorwire_core::services::reach::Reach;
use rumorwire_core::wire::roster::Profile;
use rumorwire_sim::{Cluster, NodeId, default_stack, millis, node_of, secs};

use crate::support::released;

const OTHER: &str = "172.17.0.1:7460";

/// Does the library's part: it dials back for each node, and changes node 0's address when told.
struct Driver {
    cluster: Cluster,
    /// How many events of each node have been acted on.
    done: [usize; 6],
    moves: Vec<String>,
    dials: usize,
}

impl Driver {
    fn new(seed: u64) -> Self {
        let mut cluster = Cluster::new(seed, default_stack());
        cluster.on_boot(|_, engine| engine.add(Reach::default()));
        cluster.grow(6);
        Self { cluster, done: [0; 6], moves: Vec::new(), dials: 0 }
    }

    /// Lets time pass. `reaches` says whether a node reaches node 0 at an address.
    fn run(&mut self, time: Duration, reaches: impl Fn(NodeId, &str) -> bool) {
        let end = self.cluster.now() + time;
        while self.cluster.now() < end {
            self.cluster.run_for(millis(200));
            for node in 0..6 {
                while let Some(entry) = self.cluster.history(node).entries.get(self.done[node]) {
                    self.done[node] += 1;
                    self.act(node, entry.event.clone(), &reaches);
                }
            }
        }
    }

    fn act(&mut self, node: NodeId, event: Event, reaches: impl Fn(NodeId, &str) -> bool) {
        self.cluster.with(node, |engine, host| match event {
            Event::DialBack(peer, addr) => {
                self.dials += 1;
                let reached = node_of(peer) != 0 || reaches(node, &addr);
                engine.call(host, |it: &mut Reach, cx| it.report(peer, addr, reached, cx));
            }
            Event::Advertise(addr) => {
                self.moves.push(addr.clone());
                engine.set_profile(Profile { addr, ..Profile::clone(engine.profile()) }, host);
                engine.call(host, Reach::on_moved);
            }
            _ => {}
        });
    }

    /// Tells node 0 that its link to a neighbour uses another address, and returns the neighbour.
    fn show_other_address(&mut self) -> NodeId {
        let peer = self.cluster.engine(0).neighbors()[0];
        self.cluster.with(0, |engine, host| {
            engine.call(host, |it: &mut Reach, cx| it.note_local_addr(peer, OTHER.into(), cx));
        });
        node_of(peer)
    }

    fn unreached_by(&self, node: NodeId) -> Vec<NodeId> {
        let reach: &Reach = self.cluster.engine(node).service().unwrap();
        reach.unreached_by().iter().map(|&peer| node_of(peer)).collect()
    }
}

#[test]
fn a_warning_comes_when_peers_do_not_reach_the_address_and_goes_when_they_do() {
    for seed in 0..5 {
        let mut driver = Driver::new(seed);
        driver.run(secs(8), |_, _| false);
        assert!((0..6).all(|node| driver.unreached_by(node).is_empty() == (node != 0)));
        driver.run(secs(12), |_, _| true);
        assert_eq!(driver.unreached_by(0), []);

        driver.dials = 0;
        driver.run(secs(3000), |_, _| true);
        assert!((6 * 8..=6 * 13).contains(&driver.dials), "{} dials", driver.dials);
    }
}

#[test]
fn a_node_moves_once_to_an_address_that_more_peers_reach() {
    for seed in 0..5 {
        let mut driver = Driver::new(seed);
        driver.run(secs(10), |_, _| true);
        let doubter = driver.show_other_address();
        // One node reaches only the first address, and all others only the second.
        let lone = if doubter == 5 { 4 } else { 5 };
        driver.run(secs(5), |node, addr| (addr == OTHER) != (node == lone));
        assert_eq!(driver.moves, [OTHER], "seed {seed}");
        driver.run(secs(3000), |node, addr| (addr == OTHER) != (node == lone));
        assert_eq!(driver.moves, [OTHER], "seed {seed}");
    }
}

#[test]
fn a_node_does_not_move_for_one_peer_but_warns_of_it() {
    for seed in 0..5 {
        let mut driver = Driver::new(seed);
        driver.run(secs(10), |_, _| true);
        let doubter = driver.show_other_address();
        driver.run(secs(1000), |node, addr| (addr == OTHER) == (node == doubter));
        assert_eq!((driver.moves.len(), driver.unreached_by(0)), (0, vec![doubter]));
    }
}

#[test]
fn neither_a_partition_nor_a_released_neighbour_causes_a_warning() {
    for seed in 0..5 {
        let mut driver = Driver::new(seed);
        driver.cluster.grow_with(4, |_| released(0));
        driver.show_other_address();
        driver.cluster.partition([0, 6]);
        for second in 0..700 {
            if second == 400 {
                driver.cluster.heal();
            }
            driver.run(secs(1), |_, _| second >= 400);
            assert_eq!((driver.moves.len(), driver.unreached_by(0)), (0, vec![]), "seed {seed}");
        }
    }
}
