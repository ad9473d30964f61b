//! The modelled links behave as the protocols are told that real ones do.

use std::sync::Arc;

use rumorwire_core::protocol::{Checked, require};
use rumorwire_core::wire::{Batch, Data, Message, Shared};
use rumorwire_core::{Channel, Context, Loss, PeerChange, PeerId, Protocol, Service, Time};
use rumorwire_sim::{Cluster, Load, NodeId, NodeSpec, default_stack, millis, secs};

use crate::support::{MIB, grown, overlay_only};

/// The number of a frame whose arrival breaks the invariant of a [`Tester`].
const FORBIDDEN: u64 = u64::MAX;

/// Sends numbered frames, and notes what comes.
#[derive(Default)]
struct Tester {
    arrivals: Vec<(Time, u64)>,
    losses: Vec<(Time, Loss)>,
    rooms: usize,
}

impl Service for Tester {
    const CHANNEL: Channel = Channel(100);
}

impl Protocol for Tester {
    fn on_message(&mut self, _: PeerId, message: Message, cx: &mut Context) {
        match message {
            Message::Prune(number) => self.arrivals.push((cx.now, number)),
            Message::Data(data) => self.arrivals.push((cx.now, data.batch.seq)),
            _ => {}
        }
    }

    fn on_peer(&mut self, _: PeerId, change: PeerChange, cx: &mut Context) {
        if let PeerChange::LinkLost(loss) = change {
            self.losses.push((cx.now, loss));
        }
    }

    fn on_room(&mut self, _: PeerId, _: &mut Context) {
        self.rooms += 1;
    }

    fn check_invariants(&self, _: rumorwire_core::PeerId, _: &rumorwire_core::Settings) -> Checked {
        require(self.arrivals.iter().all(|&(_, number)| number != FORBIDDEN), "it took the frame")
    }
}

/// Two nodes, 10 ms apart, that say nothing of their own accord.
fn pair() -> Cluster {
    let mut cluster = Cluster::new(1, overlay_only(&[]));
    cluster.network().latency = millis(10)..=millis(10);
    cluster.on_boot(|_, engine| engine.add(Tester::default()));
    cluster.add(NodeSpec::default());
    cluster.add(NodeSpec::default());
    cluster
}

fn as_n0<T>(cluster: &mut Cluster, call: impl FnOnce(&mut Context) -> T) -> T {
    cluster.with(0, |engine, host| engine.call(host, |_: &mut Tester, cx| call(cx))).unwrap()
}

fn send(cluster: &mut Cluster, to: PeerId, number: u64) {
    as_n0(cluster, |cx| cx.send(to, Message::Prune(number)));
}

fn bulk(seq: u64, bytes: u64) -> Message {
    let batch = Batch { seq, block: vec![0; bytes as usize].into(), ..Batch::default() };
    Message::Data(Data { batch: Shared(Arc::new(batch)), ..Data::default() })
}

fn tester(cluster: &Cluster, node: NodeId) -> &Tester {
    cluster.engine(node).service().unwrap()
}

fn numbers(cluster: &Cluster) -> Vec<u64> {
    tester(cluster, 1).arrivals.iter().map(|(_, number)| *number).collect()
}

fn at(ms: u64) -> Time {
    Time::ZERO + millis(ms)
}

#[test]
fn the_first_frame_waits_for_the_dial() {
    let mut cluster = pair();
    let peer = cluster.process(1);
    for number in 0..2 {
        send(&mut cluster, peer, number);
        cluster.run_for(millis(100));
    }
    assert_eq!(tester(&cluster, 1).arrivals, [(at(50), 0), (at(110), 1)]);
}

#[test]
fn jitter_and_packet_loss_delay_frames_but_keep_their_order() {
    let mut cluster = pair();
    (cluster.network().jitter, cluster.network().loss) = (millis(50), 0.1);
    let peer = cluster.process(1);
    for number in 0..500 {
        send(&mut cluster, peer, number);
        cluster.run_for(millis(10));
    }
    cluster.run_for(secs(30));
    assert_eq!(numbers(&cluster), Vec::from_iter(0..500));
    let mut arrivals = tester(&cluster, 1).arrivals.iter();
    assert!(arrivals.any(|&(time, number)| number > 300 && time > at(number * 10 + 220)));
}

#[test]
fn control_overtakes_bulk_and_room_comes_back() {
    let mut cluster = pair();
    cluster.network().bandwidth = Some(MIB);
    let peer = cluster.process(1);
    as_n0(&mut cluster, |cx| cx.send(peer, bulk(1, MIB)));
    send(&mut cluster, peer, 2);
    assert!(!as_n0(&mut cluster, |cx| cx.has_room(peer)));
    let took = cluster.wait_for("both frames", secs(2), |it| numbers(it) == [2, 1]);
    assert!(took > secs(1));
    assert_eq!(tester(&cluster, 0).rooms, 1);
}

#[test]
fn a_kill_breaks_the_link_and_then_dials_are_refused_even_after_a_restart() {
    let mut cluster = pair();
    let peer = cluster.process(1);
    send(&mut cluster, peer, 0);
    cluster.run_for(millis(100));
    cluster.kill(1);
    for _ in 0..2 {
        cluster.run_for(millis(100));
        send(&mut cluster, peer, 0);
        cluster.restart(1);
    }
    cluster.run_for(millis(100));
    let expected = [(at(110), Loss::Broken), (at(220), Loss::Refused), (at(340), Loss::Refused)];
    assert_eq!(tester(&cluster, 0).losses, expected);
}

#[test]
fn a_vanished_machine_resets_nothing_and_a_dial_to_it_times_out() {
    let mut cluster = pair();
    let peer = cluster.process(1);
    send(&mut cluster, peer, 0);
    cluster.run_for(millis(100));
    cluster.vanish(1);
    for _ in 0..2 {
        send(&mut cluster, peer, 0);
        cluster.run_for(secs(20));
    }
    let expected = [(at(10_110), Loss::Broken), (at(22_100), Loss::Unreachable)];
    assert_eq!(tester(&cluster, 0).losses, expected);
}

#[test]
fn a_freeze_or_a_short_partition_loses_nothing() {
    let mut cluster = pair();
    let peer = cluster.process(1);
    send(&mut cluster, peer, 0);
    cluster.run_for(millis(100));
    cluster.freeze(1);
    as_n0(&mut cluster, |cx| cx.send(peer, bulk(1, MIB)));
    cluster.run_for(secs(60));
    assert!(!as_n0(&mut cluster, |cx| cx.has_room(peer)));
    cluster.thaw(1);
    cluster.wait_for("room", secs(1), |it| tester(it, 0).rooms == 1);

    cluster.partition([1]);
    send(&mut cluster, peer, 2);
    cluster.run_for(secs(2));
    assert_eq!(numbers(&cluster), [0, 1]);
    cluster.heal();
    send(&mut cluster, peer, 3);
    cluster.run_for(secs(20));
    assert_eq!((numbers(&cluster), &tester(&cluster, 0).losses), (vec![0, 1, 2, 3], &vec![]));
}

#[test]
fn a_crash_can_fall_between_two_sends_of_one_call() {
    let mut cluster = pair();
    let peer = cluster.process(1);
    cluster.crash_after_sends(0, Tester::CHANNEL, 2);
    as_n0(&mut cluster, |cx| (0..4).for_each(|number| cx.send(peer, Message::Prune(number))));
    cluster.run_for(secs(1));
    assert_eq!((cluster.is_alive(0), numbers(&cluster)), (false, vec![0, 1]));
}

#[test]
#[should_panic(expected = "n1 broke an invariant at 0.0500 s: it took the frame")]
fn a_broken_invariant_is_reported_with_its_node_and_time() {
    let mut cluster = pair();
    let peer = cluster.process(1);
    send(&mut cluster, peer, FORBIDDEN);
    cluster.run_for(secs(1));
}

#[test]
fn a_seed_fixes_the_whole_run() {
    let run = |seed| {
        let mut cluster = grown(seed, default_stack(), 12);
        (cluster.network().jitter, cluster.network().loss) = (millis(5), 0.02);
        cluster.start_load(1, Load::paced(50, 100, millis(20)));
        cluster.vanish(5);
        cluster.settle(secs(30));
        format!("{:?}", cluster.histories())
    };
    assert!(run(1) == run(1));
    assert!(run(1) != run(2));
}
