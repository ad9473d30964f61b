//! Features that need everyone are on exactly while no member of an older release is live.

use rumorwire_core::Features;
use rumorwire_sim::{Cluster, NodeId, default_stack, node_of, secs};

use crate::support::{grown, released, stop_cleanly};

#[track_caller]
fn wait_until_outdated(cluster: &mut Cluster, expected: &[NodeId]) {
    cluster.wait_for("all to know", secs(30), |it| {
        it.alive().filter(|&node| !it.is_frozen(node)).all(|node| {
            let members = it.engine(node).members().unwrap();
            let mut outdated = Vec::from_iter(members.outdated().map(|it| node_of(it.id)));
            outdated.sort_unstable();
            outdated == expected && members.all_have(Features::QUIET_EXPIRY) == expected.is_empty()
        })
    });
}

#[test]
fn a_feature_goes_off_when_an_older_node_joins_or_returns() {
    let mut cluster = grown(1, default_stack(), 12);
    wait_until_outdated(&mut cluster, &[]);
    cluster.grow_with(2, |_| released(0));
    wait_until_outdated(&mut cluster, &[12, 13]);
    stop_cleanly(&mut cluster, [12]);
    cluster.freeze(13);
    wait_until_outdated(&mut cluster, &[]);
    cluster.thaw(13);
    wait_until_outdated(&mut cluster, &[13]);
}
