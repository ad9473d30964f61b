//! Deleting on a full disk, and getting the space back.
//!
//! A limit on the size of files stands in for the disk, as it needs no root.

#![cfg(target_os = "linux")]

use std::io::Write;
use std::ops::Range;
use std::path::Path;

use tempfile::tempdir;

use crate::harness::{Agent, Redis, wait_until};

const LIMIT: u64 = 5 << 20;

fn set(agent: &Agent, number: usize) -> String {
    agent.redis().call(&format!("SET k{number} {}", "v".repeat(3000)))
}

/// Writes until the disk is full, and returns the number of keys.
fn fill(agent: &Agent) -> usize {
    agent.process.limit_file_size(Some(LIMIT));
    (0..).find(|&number| set(agent, number) != "+OK").unwrap()
}

fn delete(agent: &Agent, numbers: Range<usize>) {
    let keys: String = numbers.clone().map(|number| format!(" k{number}")).collect();
    assert_eq!(agent.redis().call(&format!("DEL{keys}")), format!(":{}", numbers.len()));
}

fn database_bytes(directory: &Path) -> u64 {
    directory.join("store.redb").metadata().unwrap().len()
}

#[test]
fn a_full_disk_shows_and_deleting_makes_room() {
    let directory = tempdir().unwrap();
    let flags = ["--data-dir", directory.path().to_str().unwrap()];
    let agent = Agent::start("durable", &flags);
    let (count, full) = (fill(&agent), database_bytes(directory.path()));

    // The deletions behind a failed write succeed, and do not find the key that it tried to set.
    let mut redis = agent.redis();
    let large = Redis::encode(&["SET", "large", &"v".repeat(1 << 20)]);
    redis.socket().write_all((large + "DEL large\r\nDEL k0\r\n").as_bytes()).unwrap();
    let replies = [(); 3].map(|()| redis.try_reply().unwrap());
    assert!(replies[0].contains("File too large") && replies[1..] == [":0", ":1"], "{replies:?}");

    let failed_at = agent.metric("uptime_seconds");
    wait_until("saves were tried again", || agent.metric("uptime_seconds") > failed_at + 2);
    assert!(agent.status()["store"]["disk_error"].as_str().unwrap().contains("File too large"));
    assert!(agent.run(&["status"]).output().contains("File too large"));
    assert!(agent.metric("disk_failing") == 1 && agent.metric("failed_saves_total") > 0);
    assert_eq!(agent.get("/readyz").status, 200);

    delete(&agent, 1..count - 1);
    wait_until("the file shrinks", || database_bytes(directory.path()) < full / 2);
    wait_until("the disk is well", || agent.metric("disk_failing") == 0);
    assert!(agent.status()["store"]["disk_error"].is_null());
    assert_eq!(set(&agent, 0), "+OK");
    drop(agent);
    Agent::start("durable", &flags).redis().expect(&format!("KEYS * -> [k0, k{}]", count - 1));
}

#[test]
fn deletions_are_saved_while_values_from_peers_wait_for_room() {
    let directory = tempdir().unwrap();
    let flags = ["--data-dir", directory.path().to_str().unwrap()];
    let agent = Agent::start("durable", &flags);
    let peer = Agent::start("peer", &["--join", &agent.peer]);
    let count = fill(&agent);
    let large = "v".repeat(3 << 20);
    peer.redis().expect(&format!("SET large {large} -> +OK\n SET k0 {large} -> +OK"));
    wait_until("the peer's writes show", || agent.redis().call("GET k0") == large);
    delete(&agent, 0..1);

    let full = database_bytes(directory.path());
    delete(&peer, 1..count);
    wait_until("the file shrinks", || database_bytes(directory.path()) < full / 2);
    agent.process.limit_file_size(None);
    agent.redis().expect("SET after 1 -> +OK");
    drop((agent, peer));
    Agent::start("durable", &flags).redis().expect("KEYS * -> [after, large]");
}
