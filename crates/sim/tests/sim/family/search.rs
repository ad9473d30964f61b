//! Looking for a tag by random walks.

use rumorwire_core::services::search::{MAX_SEARCHES, Search};

use super::*;

fn tagged(seed: u64) -> Cluster {
    let mut cluster = empty(seed, 300, "hyparview plumtree");
    cluster.on_boot(|_, engine| engine.add(Search::default()));
    cluster.grow_with(300, |node| {
        let tags = [("id".into(), node.to_string()), ("odd".into(), (node % 2 == 1).to_string())];
        NodeSpec { tags: tags.into(), ..NodeSpec::joining(0) }
    });
    cluster.reset_traffic();
    cluster
}

fn call<T>(
    cluster: &mut Cluster,
    call: impl FnOnce(&mut Search, &mut rumorwire_core::Context) -> T,
) -> T {
    cluster.with(0, |engine, host| engine.call(host, call)).unwrap()
}

/// The name of the node that node 0 finds within five seconds.
fn find(cluster: &mut Cluster, key: &str, value: &str) -> Option<String> {
    let search = call(cluster, |it, cx| it.start(key, value, cx)).unwrap();
    let name = (0..100).find_map(|_| {
        cluster.run_for(millis(50));
        call(cluster, |it, _| it.found(search).map(|profile| profile.name.clone()))
    });
    call(cluster, |it, _| it.finish(search));
    name
}

#[test]
fn walks_find_a_common_tag_cheaply_and_a_unique_one_without_a_roster() {
    let mut cluster = tagged(1);
    assert!(find(&mut cluster, "odd", "true").is_some());
    assert!(cluster.traffic().on_channel(Channel::SEARCH).frames < 30);
    for node in [0, 77, 299] {
        assert_eq!(find(&mut cluster, "id", &node.to_string()), Some(format!("n{node}")));
    }
}

#[test]
fn a_search_in_vain_dies_out_and_open_searches_are_bounded() {
    let mut cluster = tagged(2);
    assert_eq!(find(&mut cluster, "id", "none"), None);
    cluster.run_for(secs(30));
    cluster.reset_traffic();
    cluster.run_for(secs(5));
    assert_eq!(cluster.traffic().on_channel(Channel::SEARCH).frames, 0);

    let start = |_: &_| call(&mut cluster, |it, cx| it.start("id", "0", cx)).is_some();
    assert_eq!((0..1000).filter(start).count(), MAX_SEARCHES);
}
