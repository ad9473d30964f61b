//! Every membership under every broadcast, the fixed shapes, and the symmetric view.

use rumorwire_core::engine::catalogue::BroadcastChoice;
use rumorwire_sim::observe::Trace;

use super::*;

const SAMPLERS: [&str; 3] = ["cyclon", "scamp", "full"];

fn is_symmetric_and_small(cluster: &Cluster) -> bool {
    cluster.alive().all(|node| {
        let neighbors = cluster.neighbors(node);
        let is_mutual =
            |&it: &NodeId| cluster.is_alive(it) && cluster.neighbors(it).contains(&node);
        (1..=16).contains(&neighbors.len()) && neighbors.iter().all(is_mutual)
    })
}

#[test]
fn every_membership_carries_every_kind_of_broadcast() {
    let protocols =
        ["plumtree", "flood", "gossip fanout=11", "anti-entropy", "rumor backup=on", "chain"];
    for membership in ["hyparview", "cyclon", "scamp", "full"] {
        for (seed, protocol) in (0..).zip(protocols) {
            println!("{membership} {protocol}");
            let mut cluster = agents(seed, 12, &format!("{membership} {protocol}"));
            (0..12).for_each(|node| publish(&mut cluster, node));
            await_all(&mut cluster, 12);
        }
    }
}

#[test]
fn a_flood_costs_one_message_a_link_on_a_star_and_two_more_on_a_ring() {
    for (shape, cost, most_hops) in [("star", 19, 2), ("ring", 21, 10)] {
        let mut cluster = lockstep(1, 20, &format!("{shape} flood"));
        publish(&mut cluster, 7);
        cluster.run_for(secs(1));
        let hops = cluster.histories().iter().flat_map(|it| it.deliveries()).map(|it| it.hops);
        assert_eq!(
            (reached(&cluster), payloads(&cluster), hops.max()),
            (20, cost, Some(most_hops))
        );
    }
}

#[test]
fn a_star_does_not_outlive_its_hub_but_a_ring_outlives_one_node() {
    for (shape, left) in [("star", 1), ("ring", 9)] {
        let mut cluster = lockstep(1, 10, &format!("{shape} plumtree"));
        cluster.kill(0);
        publish(&mut cluster, 5);
        cluster.run_for(secs(10));
        assert_eq!(reached(&cluster), left, "{shape}");
    }
}

#[test]
fn a_join_storm_leaves_one_symmetric_overlay_on_top_of_any_sample() {
    for (seed, membership) in (0..9).zip(SAMPLERS.iter().cycle()) {
        println!("{membership}");
        let mut cluster = Cluster::new(seed, stack(&choices(&format!("{membership} plumtree"))));
        for _ in 0..40 {
            cluster.add(NodeSpec::joining(0));
        }
        await_roster(&mut cluster);
        cluster.wait_for("symmetric views", secs(30), is_symmetric_and_small);
        publish(&mut cluster, 39);
        await_all(&mut cluster, 1);
    }
}

#[test]
fn plumtree_over_any_sample_loses_nothing_to_crashes_and_a_partition() {
    for (seed, membership) in (0..).zip(SAMPLERS) {
        println!("{membership}");
        let mut cluster = agents(seed, 24, &format!("{membership} plumtree"));
        cluster.start_load(1, Load::paced(300, 16, millis(200)));
        (18..24).for_each(|node| cluster.kill(node));
        cluster.run_for(secs(10));
        cluster.partition(9..18);
        cluster.run_for(secs(40));
        cluster.heal();
        cluster.settle(secs(120));
        await_roster(&mut cluster);
        cluster.wait_for("symmetric views", secs(30), is_symmetric_and_small);
    }
}

#[test]
fn gossip_crosses_a_healed_partition_again_under_any_sample() {
    for (seed, membership) in (0..).zip(SAMPLERS) {
        println!("{membership}");
        let mut cluster = agents(seed, 10, &format!("{membership} anti-entropy"));
        cluster.partition(0..5);
        publish(&mut cluster, 0);
        publish(&mut cluster, 9);
        cluster.run_for(secs(60));
        cluster.heal();
        await_all(&mut cluster, 2);
    }
}

#[test]
fn spatial_partners_are_chosen_by_a_power_of_their_distance() {
    let mut cluster = lockstep(1, 101, "full anti-entropy direction=pull spatial=2");
    cluster.observe(Trace::default());
    cluster.run_for(secs(100));
    let frames = &cluster.observer::<Trace>().frames;
    let at = |distance| frames.iter().filter(|it| it.1.abs_diff(it.2) == distance).count() as f64;
    assert_near("picks at distance 1 over 2", at(1) / at(2), 4.0, 0.1);
    assert_near("picks at distance 1 over 3", at(1) / at(3), 9.0, 0.15);
}

#[test]
fn gossip_prefers_its_own_zone_and_still_reaches_the_others() {
    let mut cluster = Cluster::new(1, stack(&choices("full anti-entropy")));
    let spec = |node| NodeSpec { zone: Some(node as u16 % 3), ..NodeSpec::joining(0) };
    cluster.grow_with(18, spec);
    cluster.reset_traffic();
    publish(&mut cluster, 0);
    await_all(&mut cluster, 1);
    cluster.run_for(secs(30));
    let traffic = cluster.traffic();
    let far = traffic.across_zones(Channel::DEFAULT).frames;
    assert!(far * 3 < traffic.on_channel(Channel::DEFAULT).frames, "{far} frames left their zone");
}

#[test]
fn one_node_runs_a_protocol_for_each_topic() {
    let mut choices = Choices::default();
    choices.default.group = ["n0", "n1", "n2"].map(String::from).into();
    choices.rules.push(("commands.*".into(), BroadcastChoice::named("majority-ack")));
    choices.rules.push(("stats.*".into(), BroadcastChoice::named("flood")));
    let mut cluster = Cluster::new(1, stack(&choices));
    cluster.grow(3);
    cluster.partition([0]);
    for topic in ["commands.stop", "stats.load", "news"] {
        cluster.publish(0, topic.as_bytes(), topic.as_bytes()).unwrap();
    }
    cluster.run_for(secs(20));
    assert_eq!(cluster.history(0).payloads(), [b"stats.load".as_slice(), b"news"]);

    cluster.heal();
    cluster.run_for(secs(20));
    let mut healed = cluster.history(2).payloads();
    healed.sort_unstable();
    assert_eq!(healed, [b"commands.stop".as_slice(), b"news"]);
}
