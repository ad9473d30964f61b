//! A clean exit hands its messages to a node that stays, or says that it could not.

use rumorwire_core::protocol::handover::Leftovers;
use rumorwire_core::wire::Message;
use rumorwire_core::wire::roster::Status;
use rumorwire_sim::observe::Filter;
use rumorwire_sim::{NodeSpec, default_stack, millis, secs};

use crate::support::{assert_all_have, grown, released, stop, stop_cleanly};

const ONE_MESSAGE: Leftovers = Leftovers { messages: 1, writes: 0, keys: 0, deletions: 0 };

#[test]
fn a_job_that_has_heard_only_of_departed_members_does_not_take_itself_for_the_last() {
    let mut cluster = grown(1, default_stack(), 1);
    for _ in 0..150 {
        let job = cluster.grow(1).start;
        stop_cleanly(&mut cluster, [job]);
    }
    // Of all that the seed says, the job hears only the roster's first pieces.
    cluster.observe(Filter::new(|sent| match &sent.frame.message {
        Some(Message::Records(it)) => it.records.iter().all(|it| it.status() == Status::Left),
        Some(Message::Open(_)) => false,
        _ => true,
    }));
    let job = cluster.add(NodeSpec::joining(0));
    cluster.wait_for("a piece", secs(1), |it| it.engine(job).members().unwrap().len() > 64);
    cluster.publish(job, b"job", b"done").unwrap();
    cluster.leave(job);
    cluster.run_for(secs(1));
    cluster.take_observer::<Filter>();
    cluster.wait_for("the exit", secs(5), |it| !it.is_alive(job));
    assert_eq!(cluster.history(job).leftovers(), Some(Leftovers::default()));
    assert_all_have(&cluster, [0], 1);
}

#[test]
fn neighbors_that_leave_together_do_not_count_on_each_other() {
    for seed in 0..8 {
        let mut cluster = grown(seed, default_stack(), 3);
        cluster.partition([1, 2]);
        cluster.publish(1, b"t", b"only on this side").unwrap();
        cluster.run_for(secs(10));
        let mut leftovers = stop(&mut cluster, [1, 2]);
        leftovers.retain(|it| it.total() > 0);
        assert_eq!(leftovers, [ONE_MESSAGE], "seed {seed}");
    }
}

#[test]
fn a_job_whose_seed_is_out_of_reach_says_what_it_holds() {
    let mut cluster = grown(2, default_stack(), 1);
    cluster.vanish(0);
    let job = cluster.add(NodeSpec::joining(0));
    cluster.publish(job, b"job", b"done").unwrap();
    assert_eq!(stop(&mut cluster, [job]), [ONE_MESSAGE]);
}

#[test]
fn a_node_that_is_cut_off_reports_only_what_the_others_lack() {
    let mut cluster = grown(3, default_stack(), 4);
    (0..4).for_each(|node| _ = cluster.publish(node, b"t", b"everywhere").unwrap());
    cluster.run_for(secs(1));
    cluster.partition([2]);
    cluster.partition([3]);
    cluster.publish(3, b"t", b"only here").unwrap();
    assert_eq!(stop(&mut cluster, [2, 3]), [Leftovers::default(), ONE_MESSAGE]);
}

#[test]
fn a_neighbor_that_has_crashed_is_no_heir_while_a_slow_one_lacks_the_message() {
    for stays_slow in [false, true] {
        let mut cluster = grown(6, default_stack(), 3);
        cluster.observe(Filter::new(|sent| {
            sent.to != 2 || !matches!(sent.frame.message, Some(Message::Data(_)))
        }));
        cluster.publish(0, b"t", b"last").unwrap();
        cluster.run_for(secs(1));
        cluster.kill(1);
        cluster.run_for(millis(50));
        cluster.leave(0);
        cluster.run_for(millis(500));
        if !stays_slow {
            cluster.take_observer::<Filter>();
        }
        cluster.wait_for("the exit", secs(5), |it| !it.is_alive(0));
        assert_all_have(&cluster, [2], u64::from(!stays_slow));
        assert_eq!(cluster.history(0).leftovers().unwrap().messages, u64::from(stays_slow));
    }
}

#[test]
fn a_restarted_first_node_waits_to_be_found_before_it_exits() {
    let mut cluster = grown(4, default_stack(), 3);
    stop_cleanly(&mut cluster, [0]);
    cluster.restart(0);
    cluster.publish(0, b"t", b"brief").unwrap();
    stop_cleanly(&mut cluster, [0]);
    cluster.settle(secs(1));
    assert_all_have(&cluster, 1..3, 1);
}

#[test]
fn a_neighbor_of_the_first_release_is_an_heir_unasked() {
    let mut cluster = grown(5, default_stack(), 1);
    cluster.grow_with(1, |_| released(0));
    cluster.observe(Filter::new(|sent| !matches!(sent.frame.message, Some(Message::Handover(_)))));
    cluster.publish(0, b"t", b"last").unwrap();
    let start = cluster.now();
    stop_cleanly(&mut cluster, [0]);
    assert!(cluster.now() - start < millis(700));
    assert_all_have(&cluster, [1], 1);
}
