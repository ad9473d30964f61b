//! Addresses, and what is refused.

use std::time::Duration;

use rumorwire::{Builder, ClusterKey, Error, Node};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::*;

async fn assert_delivers(from: &Node, to: &Node) {
    let mut events = to.subscribe("t").await.unwrap();
    from.publish("t", "hello").await.unwrap();
    assert_eq!(message(&mut events).await.payload(), b"hello");
}

#[tokio::test]
async fn settings_that_cannot_work_are_refused_with_the_cause() {
    let builder = Node::builder;
    let cases: [(Builder, &str); 8] = [
        (builder().bind("0.0.0.0:0".parse().unwrap()), "needs a cluster key"),
        (builder().retention_bytes(1 << 20), "four times"),
        (builder().max_message(65 << 20), "64 MiB"),
        (builder().retention_time(Duration::ZERO), "retention time"),
        (builder().join("seed:port"), "`seed:port`"),
        (builder().name(""), "empty"),
        (builder().tag("k", "v".repeat(5000)), "limit of 4096"),
        (builder().set("activ", 3), "active"),
    ];
    for (builder, cause) in cases {
        let error = builder.start().await.unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_malformed_key_is_refused_without_being_quoted() {
    let key = ClusterKey::generate();
    assert_eq!(format!(" {}\r\n", key.to_base64()).parse::<ClusterKey>().unwrap(), key);
    assert!(!format!("{key:?}").contains(&key.to_base64()));
    for (text, cause) in [("secret!", "not base64"), ("c2VjcmV0", "6 bytes")] {
        let error = text.parse::<ClusterKey>().unwrap_err().to_string();
        assert!(error.contains(cause) && !error.contains(text), "{error}");
    }
}

#[tokio::test]
async fn a_port_is_refused_while_in_use_and_free_after_a_shutdown() {
    let first = joined(Node::builder()).await;
    let again = Node::builder().bind(first.local_addr());
    assert!(matches!(again.clone().start().await, Err(Error::Bind { .. })));
    first.shutdown().await.unwrap();
    again.start().await.unwrap();
}

#[tokio::test]
async fn garbage_on_the_peer_port_is_hung_up_on() {
    let nodes = cluster(2, Node::builder()).await;
    for garbage in [&b"GET / HTTP/1.1\r\n\r\n"[..], &[0xff; 4096], &[22, 3, 1, 0, 4, 1, 0, 0, 0]] {
        let mut stream = TcpStream::connect(nodes[0].local_addr()).await.unwrap();
        stream.write_all(garbage).await.unwrap();
        _ = within("the hang-up", stream.read_to_end(&mut Vec::new())).await;
    }
    assert_delivers(&nodes[1], &nodes[0]).await;
}

#[tokio::test]
async fn a_node_behind_a_port_mapping_is_dialled_at_its_advertised_port() {
    let (door, mapping) = (Forwarder::start().await, Forwarder::start().await);
    let seed = joined(Node::builder().name("seed")).await;
    door.lead_to(&seed);
    let hidden =
        joined(Node::builder().name("hidden").advertise(mapping.addr).join(door.addr)).await;
    mapping.lead_to(&hidden);
    eventually("its record", || alive(&seed) == 2).await;
    assert_eq!(seed.members()[0].addr, mapping.addr.to_string());

    // The mapping now leads to a node that knows no one, so only the seed's dial can find it.
    let successor = joined(Node::builder().name("successor")).await;
    mapping.lead_to(&successor);
    drop(hidden);
    eventually("the seed's dial", || successor.status().neighbors == ["seed"]).await;
}

#[tokio::test]
async fn nodes_meet_over_ipv6() {
    let builder = Node::builder().bind("[::1]:0".parse().unwrap());
    if let Err(Error::Bind { cause, .. }) = builder.clone().start().await {
        return eprintln!("skipped: this machine has no IPv6 loopback: {cause}");
    }
    let nodes = cluster(3, builder).await;
    assert_delivers(&nodes[1], &nodes[2]).await;
}

#[tokio::test]
async fn a_node_keeps_trying_its_seed_and_is_not_joined_until_it_answers() {
    let door = Forwarder::start().await;
    let early = Node::builder().join(door.addr).start().await.unwrap();
    assert!(!early.status().joined);
    let seed = joined(Node::builder()).await;
    door.lead_to(&seed);
    within("joining", early.joined()).await.unwrap();
    assert_delivers(&seed, &early).await;
}

#[tokio::test]
async fn a_node_whose_only_seed_is_itself_has_joined() {
    let mirror = Forwarder::start().await;
    let node = Node::builder().join(mirror.addr).start().await.unwrap();
    mirror.lead_to(&node);
    within("joining", node.joined()).await.unwrap();
    assert_eq!(node.status().neighbors, [""; 0]);
}

#[tokio::test]
async fn an_address_that_no_peer_could_dial_is_refused_with_the_reason() {
    let advertising = |addr| Node::builder().advertise(addr);
    let bound =
        |addr: &str| Node::builder().key(ClusterKey::generate()).bind(addr.parse().unwrap());
    for (builder, cause) in [
        (advertising("0.0.0.0"), "all interfaces"),
        (advertising("[::]:7460"), "all interfaces"),
        (advertising("::ffff:0.0.0.0"), "all interfaces"),
        (advertising("0"), "four numbers"),
        (advertising("0x0:7460"), "four numbers"),
        (advertising("10.0.0.256"), "four numbers"),
        (advertising("0.1.2.3"), "0.0.0.0/8"),
        (advertising("224.0.0.1"), "multicast"),
        (advertising("ff02::1"), "multicast"),
        (advertising("::ffff:255.255.255.255"), "broadcast"),
        (advertising("10.0.0.1:0"), "a port from 1"),
        (advertising("fe80::1"), "link-local"),
        (advertising("[fe80::1%2]:7460"), "zone"),
        (Node::builder().join("[fe80::1%eth0]:7460"), "zone"),
        (Node::builder().join("[fe80::1%2]:7460"), "zone"),
        (Node::builder().join("224.0.0.1"), "multicast"),
        (bound("[fe80::1%2]:0"), "zone"),
        (bound("224.0.0.1:0"), "multicast"),
    ] {
        let error = builder.start().await.unwrap_err();
        assert!(matches!(&error, Error::Settings(text) if text.contains(cause)), "{error}");
    }
}

#[tokio::test]
async fn an_address_that_peers_do_not_reach_gets_a_warning_until_it_is_mended() {
    let (mapping, seed) = (Forwarder::start().await, joined(Node::builder().name("seed")).await);
    mapping.lead_to(&seed);
    let node = joined(Node::builder().advertise(mapping.addr).join(seed.local_addr())).await;
    eventually("the warning", || !node.status().warnings.is_empty()).await;
    let start = format!("seed cannot reach this node at {}. Set --advertise", mapping.addr);
    assert!(node.status().warnings[0].starts_with(&start), "{:?}", node.status().warnings);
    assert_eq!((seed.status().warnings, alive(&seed)), (vec![], 2));

    mapping.lead_to(&node);
    eventually("its end", || node.status().warnings.is_empty()).await;
    assert_delivers(&seed, &node).await;
}
