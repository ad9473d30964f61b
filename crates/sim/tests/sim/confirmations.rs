//! A confirmation is complete only when the members that it set out to reach have the message.

use rumorwire_core::Event;
use rumorwire_core::engine::RollCall;
use rumorwire_core::wire::Message;
use rumorwire_sim::observe::Filter;
use rumorwire_sim::{Cluster, NodeId, NodeSpec, default_stack, node_of, secs};

use crate::support::{grown, released};

fn publish(cluster: &mut Cluster, node: NodeId) -> RollCall {
    cluster.with(node, |engine, host| engine.publish(b"t", b"", true, host)).unwrap();
    let mut roll = RollCall::default();
    roll.update(cluster.engine(node), rumorwire_core::Channel::DEFAULT, cluster.now());
    roll
}

/// Gives `roll` the confirmations that the node has heard so far, as the library would.
fn update(roll: &mut RollCall, cluster: &Cluster, node: NodeId) {
    for entry in &cluster.history(node).entries {
        if let Event::Confirmed { count, holders, .. } = &entry.event {
            roll.note(*count, holders);
        }
    }
    roll.update(cluster.engine(node), rumorwire_core::Channel::DEFAULT, cluster.now());
}

#[test]
fn a_member_that_returns_does_not_stand_in_for_one_that_lacks_the_message() {
    let mut cluster = grown(1, default_stack(), 4);
    cluster.freeze(3);
    cluster.run_for(secs(15));
    cluster.observe(Filter::new(|sent| {
        sent.to != 2 || !matches!(sent.frame.message, Some(Message::Data(_)))
    }));
    let mut roll = publish(&mut cluster, 0);
    cluster.thaw(3);
    cluster.wait_for("the return", secs(30), |it| it.history(3).delivered == 1);
    cluster.run_for(secs(1));
    update(&mut roll, &cluster, 0);
    assert_eq!((roll.confirmed(), roll.members(), roll.failed()), (2, Some(3), 1));
    assert_eq!(Vec::from_iter(roll.missing().map(node_of)), [2]);

    cluster.take_observer::<Filter>();
    cluster.run_for(secs(5));
    update(&mut roll, &cluster, 0);
    assert!(roll.is_complete());
}

#[test]
fn a_node_that_has_not_joined_waits_for_the_members_that_it_then_finds() {
    let mut cluster = grown(2, default_stack(), 30);
    let node = cluster.add(NodeSpec::joining(0));
    cluster.partition([node]);
    let mut roll = publish(&mut cluster, node);
    cluster.run_for(secs(10));
    update(&mut roll, &cluster, node);
    assert!(!roll.has_begun() && !roll.is_complete());

    cluster.heal();
    cluster.run_for(secs(5));
    update(&mut roll, &cluster, node);
    assert_eq!((roll.confirmed(), roll.members()), (31, Some(31)));
}

#[test]
fn counts_stand_in_for_names_only_beside_the_first_release() {
    for (is_mixed, confirmed) in [(false, 2), (true, 3)] {
        let mut cluster = grown(3, default_stack(), 2);
        cluster.grow_with(1, |_| if is_mixed { released(0) } else { NodeSpec::joining(0) });
        let mut roll = publish(&mut cluster, 0);
        roll.note(3, &[cluster.process(2)]);
        assert_eq!(roll.confirmed(), confirmed);
    }
}
