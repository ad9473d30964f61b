//! Gossip and anti-entropy.

use rumorwire_core::wire::Message;
use rumorwire_core::{Gap, Timer};
use rumorwire_sim::observe::Filter;

use super::script::{Script, data};
use super::*;

/// The share of so many messages that reach all of 200 nodes.
fn complete(fanout: usize, messages: u64) -> f64 {
    let mut cluster = lockstep(1, 200, &format!("full gossip fanout={fanout}"));
    let total = |it: &Cluster| it.histories().iter().map(|life| life.delivered).sum::<u64>();
    let reaches_all = |_: &u64| {
        let before = total(&cluster);
        publish(&mut cluster, 0);
        cluster.run_for(millis(100));
        total(&cluster) - before == 200
    };
    (0..messages).filter(reaches_all).count() as f64 / messages as f64
}

#[test]
fn a_fanout_of_ln_n_plus_k_reaches_all_only_as_often_as_the_theory_says() {
    for fanout in [5, 7] {
        let expected = (-(200f64.ln() - fanout as f64).exp()).exp();
        let measured = complete(fanout, 150);
        assert!((measured - expected).abs() < 0.1, "fanout {fanout}: {measured}, not {expected}");
    }
}

#[test]
fn targets_leave_out_the_node_and_the_sender_and_end_when_too_few_exist() {
    let mut node = Script::new("full gossip fanout=10");
    let sent = node.tell(Channel::DEFAULT, 2, Message::Data(data(2, 0)));
    assert_eq!(sent.iter().map(|(to, _)| *to).collect::<BTreeSet<_>>(), [1, 3].into());
    assert_eq!(sent.len(), 2);
}

#[test]
fn gossip_stops_after_its_rounds() {
    let mut cluster = lockstep(1, 1000, "full gossip fanout=2 rounds=3");
    publish(&mut cluster, 0);
    cluster.run_for(secs(1));
    assert_eq!((reached(&cluster), payloads(&cluster)), (15, 2 + 4 + 8));
}

#[test]
fn eager_push_sends_a_fanout_of_payloads_a_node_and_the_other_modes_one() {
    for (mode, cost) in [("eager", 1200), ("lazy", 99), ("pull", 99)] {
        let mut cluster = lockstep(1, 100, &format!("full gossip fanout=12 mode={mode}"));
        publish(&mut cluster, 0);
        cluster.wait_for("the end", secs(60), |it| reached(it) == 100 && spreading(it) == 0);
        assert_eq!(payloads(&cluster), cost, "{mode}");
    }
}

#[test]
fn lazy_push_asks_each_peer_that_offered_in_turn_and_then_gives_up() {
    let mut offerer = Script::new("full gossip mode=lazy");
    let (_, offer) = offerer.tell(Channel::DEFAULT, 3, Message::Data(data(3, 0))).remove(0);
    let asked = |sent: Vec<(_, Message)>| sent.iter().map(|(to, _)| *to).collect::<Vec<_>>();

    let mut node = Script::new("full gossip mode=lazy");
    assert_eq!(asked(node.tell(Channel::DEFAULT, 1, offer.clone())), [1]);
    assert_eq!(asked(node.tell(Channel::DEFAULT, 2, offer)), []);
    assert_eq!(asked(node.fire(Channel::DEFAULT, Timer::Retry)), [2]);
    assert_eq!(asked(node.fire(Channel::DEFAULT, Timer::Retry)), []);
    assert!(!node.is_spreading());
}

#[test]
fn anti_entropy_reaches_all_over_lossy_links_in_each_direction_with_each_digest() {
    for direction in ["push", "pull", "push-pull"] {
        for (seed, digest) in (0..).zip(["ids", "vector", "delta"]) {
            println!("{direction} {digest}");
            let words = format!("full anti-entropy direction={direction} digest={digest}");
            let mut cluster = lockstep(seed, 20, &words);
            cluster.network().drop = 0.2;
            (0..4).for_each(|node| cluster.start_load(node, Load::paced(5, 8, millis(700))));
            await_all(&mut cluster, 20);
            assert!(cluster.histories().iter().all(|life| life.gaps().is_empty()));
        }
    }
}

#[test]
fn each_kind_of_digest_is_smaller_than_the_one_before() {
    let idle_bytes = ["ids", "vector", "delta"].map(|digest| {
        let mut cluster = lockstep(1, 10, &format!("full anti-entropy digest={digest}"));
        (0..10).for_each(|node| cluster.start_load(node, Load::paced(50, 8, millis(10))));
        await_all(&mut cluster, 500);
        cluster.run_for(secs(30));
        cluster.reset_traffic();
        cluster.run_for(secs(10));
        assert_eq!(payloads(&cluster), 0);
        cluster.traffic().total().bytes
    });
    assert!(idle_bytes.is_sorted_by(|larger, smaller| *larger > smaller * 4), "{idle_bytes:?}");
}

#[test]
fn at_the_end_pull_squares_the_share_not_reached_and_push_divides_it_by_e() {
    let squared = |share: f64| share * share;
    let divided = |share: f64| share * (share - 1.0).exp();
    for (direction, law) in [("pull", squared as fn(f64) -> f64), ("push", divided)] {
        let mut cluster = lockstep(1, 3000, &format!("full anti-entropy direction={direction}"));
        let left = |it: &Cluster| 1.0 - reached(it) as f64 / 3000.0;
        publish(&mut cluster, 0);
        while left(&cluster) > 0.5 {
            cluster.run_for(secs(1));
        }
        let before = left(&cluster);
        cluster.run_for(secs(1));
        assert_near(direction, left(&cluster), law(before), 0.15);
    }
}

#[test]
fn anti_entropy_reports_what_no_partner_retains_but_not_what_came_before_a_start() {
    let short = |settings: &mut Settings| settings.retention_time = secs(20);
    let mut cluster = agents_with(1, 4, "hyparview anti-entropy", short);
    publish(&mut cluster, 0);
    await_all(&mut cluster, 1);
    cluster.observe(Filter::new(|sent| sent.to != 3 || sent.frame.channel != 0));
    (0..5).for_each(|_| publish(&mut cluster, 0));
    cluster.run_for(secs(30));
    cluster.take_observer::<Filter>();
    let late = cluster.grow(1).start;
    publish(&mut cluster, 0);
    cluster.run_for(secs(15));

    let gap = Gap::of(cluster.process(0), "n0".into(), Some(5));
    assert_eq!((cluster.history(3).delivered, cluster.history(3).gaps()), (2, vec![&gap]));
    assert_eq!((cluster.history(late).delivered, cluster.history(late).gaps()), (1, vec![]));
}
