//! A subscriber that goes away, and resumes on another node.

use rumorwire_core::engine::catalogue::{BroadcastChoice, Choices, Stack};
use rumorwire_core::{Features, Namespace};
use rumorwire_sim::{
    Cluster, Load, NodeId, NodeSpec, Received, default_stack, millis, node_of, secs, stack,
};

const ALL: (Namespace, &str) = (Namespace::Ordinary, "*");

/// A cluster of `size` nodes, and a roamer that subscribed on node 0 and is away.
fn left_behind(stack: Stack, size: usize) -> Cluster {
    let mut cluster = Cluster::new(17, stack);
    cluster.on_boot(|_, engine| {
        if engine.stack().settings.features.has(Features::RESUMING) {
            engine.add_resuming();
        }
    });
    cluster.grow(size);
    cluster.add_roamer(0, ALL, usize::MAX);
    cluster.move_roamer(0, None);
    cluster
}

/// Resumes on a node, and spells what the roamer gets in 15 s: `n1:0` is a message of node 1.
fn resume_on(cluster: &mut Cluster, node: NodeId) -> Vec<String> {
    let before = cluster.roamers()[0].receipts().len();
    cluster.move_roamer(0, Some(node));
    cluster.run_for(secs(15));
    let spell = |what: &Received| match what {
        Received::Message(origin, seq) => format!("n{}:{seq}", node_of(*origin)),
        Received::Gap(gap, _) => {
            gap.missed.map_or("gap".into(), |missed| format!("gap of {missed}"))
        }
    };
    cluster.roamers()[0].receipts()[before..].iter().map(|it| spell(&it.what)).collect()
}

fn run_job(cluster: &mut Cluster, seed: NodeId) -> NodeId {
    let job = cluster.add(NodeSpec::joining(seed));
    cluster.publish(job, b"job", b"done").unwrap();
    cluster.leave(job);
    cluster.wait_for("the job to end", secs(6), |it| !it.is_alive(job));
    job
}

#[test]
fn a_node_whose_neighbours_are_as_young_as_itself_asks_further() {
    let mut cluster = left_behind(default_stack(), 1);
    let job = run_job(&mut cluster, 0);
    cluster.run_for(secs(60));
    let young = cluster.grow(24);
    let far = young.into_iter().find(|&node| !cluster.neighbors(node).contains(&0)).unwrap();
    assert_eq!(resume_on(&mut cluster, far), [format!("n{job}:0")]);
}

#[test]
fn the_latest_history_outlives_every_node_that_had_it() {
    let mut cluster = left_behind(default_stack(), 2);
    cluster.publish(1, b"t", b"").unwrap();
    for node in [0, 1, 0, 1] {
        cluster.run_for(secs(5));
        cluster.spec(node).seeds = vec![1 - node];
        cluster.restart(node);
    }
    assert_eq!(resume_on(&mut cluster, 1), ["n1:0"]);
}

#[test]
fn what_no_one_retains_is_a_counted_gap_and_the_rest_follows() {
    let mut cluster = left_behind(default_stack().with(|it| it.retention_bytes = 64 << 10), 3);
    cluster.publish(1, b"t", b"").unwrap();
    assert_eq!(resume_on(&mut cluster, 2), ["n1:0"]);
    cluster.move_roamer(0, None);
    cluster.start_load(1, Load::paced(100, 2000, millis(10)));
    cluster.settle(secs(10));
    let got = resume_on(&mut cluster, 0);
    let kept = got.len() - 1;
    assert!((10..50).contains(&kept), "{got:?}");
    assert_eq!(got[0], format!("gap of {}", 100 - kept));
    assert_eq!(got[1..], Vec::from_iter((101 - kept..=100).map(|seq| format!("n1:{seq}"))));
}

#[test]
fn a_cursor_from_before_the_retention_time_gets_a_gap_first() {
    let mut cluster = left_behind(default_stack().with(|it| it.retention_time = secs(30)), 2);
    cluster.run_for(secs(31));
    cluster.publish(1, b"t", b"").unwrap();
    assert_eq!(resume_on(&mut cluster, 0), ["gap", "n1:0"]);
}

#[test]
fn a_cursor_from_before_a_restart_of_the_whole_cluster_gets_a_gap() {
    let mut cluster = left_behind(default_stack(), 1);
    cluster.skew_clock(0, -100_000);
    cluster.restart(0);
    cluster.publish(0, b"t", b"").unwrap();
    assert_eq!(resume_on(&mut cluster, 0), ["gap", "n0:0"]);
}

#[test]
fn a_subscriber_that_reads_only_the_gap_does_not_get_it_again() {
    let mut cluster = left_behind(default_stack(), 1);
    let roamer = cluster.add_roamer(0, ALL, 1);
    cluster.restart(0);
    cluster.publish(0, b"t", b"").unwrap();
    for count in 1..=2 {
        cluster.move_roamer(roamer, Some(0));
        // Each step is shorter than a roamer's turn.
        let has_event = |it: &Cluster| it.roamers()[roamer].receipts().len() == count;
        assert!((0..5000).any(|_| cluster.run_until(has_event, millis(1))), "no event came");
    }
    let last = &cluster.roamers()[roamer].receipts()[1].what;
    assert!(matches!(last, Received::Message(..)), "{last:?}");
}

#[test]
fn a_job_with_a_slow_clock_is_not_taken_for_old() {
    let mut cluster = left_behind(default_stack(), 3);
    cluster.kill(2);
    cluster.skew_clock(2, -3_600_000);
    cluster.restart(2);
    cluster.publish(2, b"t", b"before it has joined").unwrap();
    cluster.run_for(secs(1));
    assert_eq!(resume_on(&mut cluster, 1), ["n2:0"]);
}

#[test]
fn a_partition_hides_nothing_from_a_subscriber_that_crosses_it() {
    for (partition, expected) in [(secs(120), "n4:0"), (secs(700), "gap")] {
        let mut cluster = left_behind(default_stack(), 4);
        cluster.partition([0, 1]);
        cluster.move_roamer(0, Some(0));
        cluster.run_for(secs(10));
        run_job(&mut cluster, 2);
        cluster.run_for(partition);
        assert_eq!(resume_on(&mut cluster, 3), [expected], "after {partition:?}");
    }
}

#[test]
fn a_thousand_publishers_are_resumed_and_then_leave_the_cursor() {
    let mut cluster = left_behind(default_stack(), 3);
    let empty = cluster.roamers()[0].cursor().encode().len();
    for number in 0..1000 {
        let job = cluster.add(NodeSpec::joining(0));
        cluster.publish(job, b"job", b"done").unwrap();
        cluster.wait_for("the message", secs(5), |it| it.history(0).delivered > number);
        if number % 50 == 0 {
            cluster.kill(job)
        } else {
            cluster.leave(job)
        }
        cluster.wait_for("the job to end", secs(6), |it| !it.is_alive(job));
    }
    let new = cluster.add(NodeSpec::joining(1));
    let mut got = resume_on(&mut cluster, new);
    got.sort_by_key(|it| (it.len(), it.clone()));
    assert_eq!(got, Vec::from_iter((3..1003).map(|job| format!("n{job}:0"))));
    cluster.wait_for("a small cursor", secs(30), |it| it.roamers()[0].cursor().streams() == 0);
    assert!(cluster.roamers()[0].cursor().encode().len() < empty + 40);
    assert_eq!(resume_on(&mut cluster, 2), [""; 0]);
}

#[test]
#[ignore = "takes minutes"]
fn ten_thousand_short_lived_publishers_leave_no_trace_in_a_cursor() {
    let mut cluster = left_behind(default_stack(), 3);
    let empty = cluster.roamers()[0].cursor().encode().len();
    for wave in 0..40 {
        let jobs = Vec::from_iter((0..250).map(|_| format!("n{}:0", run_job(&mut cluster, 0))));
        let new = cluster.add(NodeSpec::joining(1));
        let mut got = resume_on(&mut cluster, new);
        got.sort_by_key(|it| (it.len(), it.clone()));
        assert_eq!(got, jobs, "in wave {wave}");
        assert_eq!(resume_on(&mut cluster, wave % 3), [""; 0], "after wave {wave}");
        cluster.leave(new);
        assert!(cluster.roamers()[0].cursor().encode().len() < empty + 40);
        // The rosters forget these jobs meanwhile, which keeps the next ones quick.
        cluster.run_for(secs(3700));
        cluster.move_roamer(0, None);
    }
}

#[test]
fn topics_of_a_protocol_that_cannot_resume_get_a_gap_and_other_topics_do_not() {
    let rules = vec![("rumours.*".into(), BroadcastChoice::named("gossip"))];
    let mut cluster = left_behind(stack(&Choices { rules, ..Choices::default() }), 2);
    let orders = cluster.add_roamer(0, (Namespace::Ordinary, "orders.*"), 10);
    cluster.move_roamer(orders, None);
    cluster.publish(1, b"orders.new", b"").unwrap();
    cluster.move_roamer(orders, Some(1));
    assert_eq!(resume_on(&mut cluster, 0), ["gap", "n1:0"]);
    assert_eq!(cluster.roamers()[orders].receipts().len(), 1);
}

#[test]
fn a_node_of_the_first_release_that_came_and_went_is_a_gap_once() {
    let mut cluster = left_behind(default_stack(), 2);
    let older = default_stack().with(|it| it.features = Features::NONE);
    let old = cluster.add(NodeSpec { stack: Some(older.into()), ..NodeSpec::joining(0) });
    cluster.run_for(millis(200));
    cluster.publish(old, b"t", b"").unwrap();
    cluster.leave(old);
    cluster.run_for(secs(5));
    let new = cluster.add(NodeSpec::joining(1));
    assert_eq!(resume_on(&mut cluster, new), ["gap"]);
    assert_eq!(resume_on(&mut cluster, 0), [""; 0]);
}

#[test]
fn only_a_node_that_knows_of_others_and_hears_none_is_cut_off() {
    let mut cluster = left_behind(default_stack(), 3);
    let cut_off =
        |it: &Cluster| Vec::from_iter(it.alive().filter(|&n| it.engine(n).is_cut_off(it.now())));
    cluster.partition([2]);
    cluster.wait_for("the notice", secs(3), |it| cut_off(it) == [2]);
    cluster.run_for(secs(120));
    assert_eq!(cut_off(&cluster), [2]);
    cluster.heal();
    cluster.wait_for("its end", secs(10), |it| cut_off(it).is_empty());
    cluster.run_for(secs(10));
    [1, 2].into_iter().for_each(|node| cluster.leave(node));
    cluster.run_for(secs(10));
    assert_eq!(cut_off(&cluster), [0; 0]);
}
