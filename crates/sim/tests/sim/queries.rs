//! Queries: who gets them, who is named, and what bounds their answers.

use std::time::Duration;

use rumorwire_core::queries::{Query, Refusal};
use rumorwire_core::wire::Message;
use rumorwire_core::wire::queries::{Body, Outcome, Tag};
use rumorwire_sim::observe::Trace;
use rumorwire_sim::queries::{Asked, Fleet, Manner};
use rumorwire_sim::subscriptions::Tables;
use rumorwire_sim::{Cluster, Firewall, NodeId, NodeSpec, default_stack, millis, node_of, secs};

use crate::support::{MIB, released, wait_for_sound_overlay};

const QUICK: Manner = Manner { delay: Duration::ZERO, bytes: 0 };

struct Rig {
    cluster: Cluster,
    fleet: Fleet,
}

impl Rig {
    fn new(seed: u64, nodes: usize, spec: impl Fn(NodeId) -> NodeSpec) -> Self {
        println!("seed {seed}");
        let mut cluster = Cluster::new(seed, default_stack());
        Tables::new(&mut cluster, MIB);
        cluster.grow_with(nodes, spec);
        wait_for_sound_overlay(&mut cluster);
        Self { cluster, fleet: Fleet::default() }
    }

    fn plain(seed: u64, nodes: usize) -> Self {
        Self::new(seed, nodes, |_| NodeSpec::joining(0))
    }

    fn answer(&mut self, nodes: impl IntoIterator<Item = NodeId>, manner: Manner) {
        nodes.into_iter().for_each(|node| _ = self.fleet.answer(&mut self.cluster, node, manner));
        self.pass(secs(2));
    }

    fn ask(&mut self, node: NodeId, query: Query) -> usize {
        self.fleet.ask(&mut self.cluster, node, query).unwrap()
    }

    fn pass(&mut self, time: Duration) {
        self.fleet.run_for(&mut self.cluster, time);
        assert_eq!(self.fleet.violations(), [""; 0]);
    }

    fn finish(&mut self, query: usize) -> &Asked {
        while self.fleet.asked(query).end.is_none() {
            self.pass(millis(10));
        }
        self.fleet.asked(query)
    }

    /// The nodes that ran these queries, once for each run.
    fn runners(&mut self, queries: Vec<usize>) -> Vec<NodeId> {
        let runs = |query| Vec::from_iter(self.finish(query).runs.values().map(|&it| node_of(it)));
        queries.into_iter().flat_map(runs).collect()
    }
}

fn to_all(within_secs: u64) -> Query {
    Query { within: secs(within_secs), ..Query::default() }
}

fn to_one() -> Query {
    Query { one: true, ..to_all(30) }
}

#[test]
fn a_query_reaches_each_responder_with_its_tags_and_ends_with_the_last_answer() {
    let role = |node: NodeId| [("role".into(), ["web", "db"][node % 2].into())].into();
    let mut rig = Rig::new(1, 20, |node| NodeSpec { tags: role(node), ..NodeSpec::joining(0) });
    assert_eq!(rig.fleet.ask(&mut rig.cluster, 3, to_all(5)), Err(Refusal::NoResponder));
    rig.answer((0..10).chain([4]), QUICK);

    let tags = |role: &str| vec![Tag { key: "role".into(), value: role.into() }];
    let (started, query) =
        (rig.cluster.now(), rig.ask(2, Query { tags: tags("web"), ..to_all(60) }));
    assert_eq!(rig.finish(query).answered(), [0, 2, 4, 6, 8, 10]);
    assert_eq!(rig.finish(query).runs.len(), 6);
    assert!(rig.cluster.now() - started < secs(1));
    let for_no_one = Query { tags: tags("cache"), ..to_all(5) };
    assert_eq!(rig.fleet.ask(&mut rig.cluster, 3, for_no_one), Err(Refusal::NoResponder));
}

#[test]
fn a_frozen_responder_is_named_and_does_not_run_the_query_when_it_thaws() {
    for skew_ms in [0, 8000, -8000] {
        let mut rig = Rig::plain(2, 12);
        rig.cluster.skew_clock(5, skew_ms);
        rig.answer(0..12, QUICK);
        let first = rig.ask(0, to_all(5));
        assert_eq!(rig.finish(first).answered().len(), 12);

        rig.cluster.freeze(5);
        let query = rig.ask(0, to_all(2));
        assert_eq!((rig.finish(query).answered().len(), rig.finish(query).silent()), (11, vec![5]));
        rig.cluster.thaw(5);
        rig.pass(secs(10));
        assert_eq!(rig.fleet.asked(query).runs.len(), 11);
    }
}

#[test]
fn the_asker_stops_waiting_for_a_killed_responder_but_not_for_one_that_is_cut_off() {
    let mut rig = Rig::plain(3, 8);
    rig.answer(1..8, Manner { delay: secs(1), bytes: 0 });
    let (started, query) = (rig.cluster.now(), rig.ask(0, to_all(300)));
    rig.pass(millis(500));
    rig.cluster.kill(2);
    rig.cluster.partition([3]);
    rig.pass(secs(20));
    rig.cluster.heal();
    assert_eq!((rig.finish(query).answered().len(), rig.finish(query).silent()), (6, vec![2]));
    assert!(rig.cluster.now() - started < secs(60));
}

#[test]
fn links_that_keep_breaking_neither_lose_a_query_nor_repeat_it() {
    let mut rig = Rig::plain(4, 5);
    rig.answer([3], Manner { delay: millis(3), bytes: 50_000 });
    let mut queries = Vec::new();
    for step in 0..200 {
        queries.push(rig.ask(1, to_one()));
        rig.pass(millis(step % 23));
        rig.cluster.reset_link(1, 3);
        rig.pass(millis(150));
    }
    queries.into_iter().for_each(|query| assert_eq!(rig.finish(query).answered(), [0]));
}

#[test]
fn queries_to_one_are_shared_in_the_zone_and_spill_over_only_when_it_is_busy() {
    let mut rig =
        Rig::new(5, 8, |node| NodeSpec { zone: Some(node as u16 / 4), ..NodeSpec::joining(0) });
    rig.answer(1..8, Manner { delay: millis(20), bytes: 0 });
    let mut runners = Vec::new();
    for _ in 0..90 {
        let query = rig.ask(0, to_one());
        runners.extend(rig.runners(vec![query]));
    }
    let count = |runners: &[NodeId], node| runners.iter().filter(|&&it| it == node).count();
    assert!((1..4).all(|node| count(&runners, node) >= 15) && runners.iter().all(|&it| it < 4));

    let burst = Vec::from_iter((0..91).map(|_| rig.ask(0, to_one())));
    let runners = rig.runners(burst);
    assert_eq!(
        Vec::from_iter((1..8).map(|node| count(&runners, node))),
        [17, 17, 17, 10, 10, 10, 10]
    );
}

#[test]
fn a_query_to_one_goes_to_another_if_its_responder_stops_or_its_node_leaves() {
    let mut rig = Rig::plain(6, 4);
    rig.answer(1..4, Manner { delay: millis(50), bytes: 0 });
    let queries = Vec::from_iter((0..30).map(|_| rig.ask(0, to_one())));
    rig.pass(millis(120));
    rig.fleet.stop_answering(&mut rig.cluster, 0);
    rig.cluster.leave(2);
    queries.into_iter().for_each(|query| assert_eq!(rig.finish(query).answered().len(), 1));
}

#[test]
fn large_answers_wait_at_their_senders_while_the_asker_does_not_read() {
    let mut rig = Rig::plain(7, 30);
    rig.answer(1..30, Manner { bytes: 4 << 20, ..QUICK });
    rig.cluster.observe(Trace::default());
    let query = rig.ask(0, to_all(60));
    rig.fleet.read_from(query, rig.cluster.now() + secs(10));
    rig.pass(secs(9));
    let is_payload = |message: &Option<Message>| match message {
        Some(Message::Letter(it)) => {
            matches!(&it.body, Some(Body::Reply(it)) if matches!(it.outcome, Some(Outcome::Payload(_))))
        }
        _ => false,
    };
    let frames = &rig.cluster.observer::<Trace>().frames;
    assert_eq!(frames.iter().filter(|(.., frame)| is_payload(&frame.message)).count(), 4);
    assert_eq!(rig.finish(query).answered().len(), 29);
}

#[test]
fn a_frozen_asker_holds_up_no_other() {
    let mut rig = Rig::plain(11, 3);
    rig.answer([2], Manner { delay: millis(200), bytes: 4 << 20 });
    (0..40).for_each(|_| _ = rig.ask(0, to_all(60)));
    rig.pass(millis(300));
    rig.cluster.freeze(0);
    rig.pass(secs(3));
    let query = rig.ask(1, to_all(2));
    assert_eq!(rig.finish(query).answered(), [0]);
}

#[test]
fn open_queries_take_no_more_than_the_retention() {
    let mut rig = Rig::plain(12, 2);
    rig.answer([1], Manner { delay: secs(1), bytes: 0 });
    let large = Query { payload: vec![0; 4 << 20].into(), ..to_one() };
    let queries = Vec::from_iter((0..16).map(|_| rig.ask(0, large.clone())));
    assert_eq!(rig.fleet.ask(&mut rig.cluster, 0, large.clone()), Err(Refusal::Busy));
    rig.finish(queries[0]);
    rig.ask(0, large);
}

#[test]
fn nodes_that_only_dial_out_answer_each_other() {
    for firewall in [Firewall::Drops, Firewall::Rejects] {
        let mut rig = Rig::plain(8, 8);
        (8..11).for_each(|node| rig.cluster.wall(node, firewall));
        rig.cluster.grow(3);
        rig.answer(0..11, Manner { bytes: 40_000, ..QUICK });
        let query = rig.ask(8, to_all(5));
        assert_eq!(rig.finish(query).answered().len(), 11, "{firewall:?}");
    }
}

#[test]
fn queries_pass_round_nodes_of_the_first_release() {
    let mut rig =
        Rig::new(9, 24, |node| if node % 6 == 1 { NodeSpec::joining(0) } else { released(0) });
    rig.answer([1, 7, 13, 19], QUICK);
    let query = rig.ask(7, to_all(5));
    assert_eq!(rig.finish(query).answered(), [0, 1, 2, 3]);
}

#[test]
fn a_forgotten_member_leaves_every_roster_and_returns_if_it_was_only_cut_off() {
    let mut rig = Rig::plain(10, 8);
    let listing = |it: &Cluster, name| {
        it.alive().filter(|&node| it.engine(node).members().unwrap().named(name).is_some()).count()
    };
    let forget = |it: &mut Cluster, name| it.with(0, |engine, host| engine.forget(name, host));
    assert!(!forget(&mut rig.cluster, "n6"));
    rig.cluster.restart(6);
    rig.pass(secs(3));
    rig.cluster.kill(6);
    rig.cluster.partition([4, 5]);
    rig.pass(secs(60));
    assert!(forget(&mut rig.cluster, "n6") && forget(&mut rig.cluster, "n5"));
    rig.cluster.wait_for("both to go on this side", secs(1), |it| {
        (listing(it, "n6"), listing(it, "n5")) == (2, 2)
    });

    rig.cluster.heal();
    let is_alive = |it: &Cluster, node| it.engine(node).members().unwrap().is_live(it.process(5));
    rig.cluster.wait_for("true rosters", secs(90), |it| {
        listing(it, "n6") == 0 && it.alive().all(|node| is_alive(it, node))
    });
}
