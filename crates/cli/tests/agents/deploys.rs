//! Readiness, clean exits and confirmations, as an operator sees them.

use std::net::TcpListener;

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{Agent, cluster, keygen, wait_until};

fn wait_until_ready(agent: &Agent) {
    wait_until("it is ready", || agent.get("/readyz").status == 200);
}

#[test]
fn a_restarted_seed_answers_with_the_clusters_keys() {
    // With a key of its own, no other test's agent joins if it happens to get the port meanwhile.
    let key = keygen();
    let start = |name, flags: &[&str]| {
        Agent::spawn(crate::harness::agent_command(name, flags).env("RUMORWIRE_KEY", &key))
    };
    let mut seed = start("seed", &[]);
    let other = start("other", &["--join", &seed.peer]);
    seed.redis().expect("SET key value -> +OK");
    wait_until_ready(&other);
    seed.process.signal(Signal::TERM);
    seed.process.finish().output();

    let seed = start("seed", &["--bind", &seed.peer]);
    seed.redis().expect("GET key -> value");
}

#[test]
fn an_agent_that_cannot_hand_over_its_keys_says_so_and_the_last_one_warns() {
    let [mut first, mut second] = cluster(&[]);
    wait_until_ready(&second);
    second.process.signal(Signal::STOP);
    first.redis().expect("MSET a 1 b 2 -> +OK");
    first.process.signal(Signal::TERM);
    first.process.finish().assert_fails(1, &["this node holds: 2 keys"]);
    second.process.signal(Signal::KILL);
    second.process.finish();

    let [mut alone] = cluster(&[]);
    alone.redis().expect("SET a 1 -> +OK");
    alone.process.signal(Signal::TERM);
    alone.process.wait_for_log("no other member is left to take what this node holds: 1 key");
    alone.process.finish().output();
}

#[test]
fn a_node_that_has_never_joined_confirms_nothing() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let seed = silent.local_addr().unwrap().to_string();
    for roster in ["on", "off"] {
        let agent = Agent::start("lost", &["--join", &seed, "--roster", roster]);
        agent.post("/v1/topics/t?confirm=50ms", "").assert_fails(504, "did not join its cluster");
        agent.run(&["pub", "t", "x", "--confirm=50ms"]).assert_fails(1, &["did not join"]);
    }
}

#[test]
fn a_confirmation_counts_the_failed_and_names_the_missing() {
    let [agent, killed, frozen] = cluster(&[]);
    agent.wait_for_member("n2", "alive");
    killed.process.signal(Signal::KILL);
    agent.wait_for_member("n1", "failed");
    let output = agent.run(&["pub", "t", "x", "--confirm=30s"]).output();
    assert_eq!(output, "confirmed by 2 of 2 members\nnot waited for: 1 failed\n");

    frozen.process.signal(Signal::STOP);
    wait_until("it stands still", || agent.post("/v1/topics/t?confirm=50ms", "").status == 504);
    let late = agent.post("/v1/topics/t?confirm=50ms", "").json();
    assert_eq!((&late["failed"], &late["missing"]), (&json!(1), &json!(["n2"])));
}

#[test]
fn only_the_probe_for_being_joined_fails_on_a_node_that_has_lost_its_seed() {
    let [first, second] = cluster(&[]);
    wait_until_ready(&second);
    assert_eq!(second.get("/readyz?joined=true").status, 200);
    drop(first);
    wait_until("it notices", || second.get("/readyz?joined=true").status == 503);
    assert_eq!(second.get("/readyz?unknown=1").status, 200);

    let [alone] = cluster(&[]);
    assert_eq!(alone.get("/readyz?joined=true").status, 200);
}

#[test]
fn a_first_node_whose_remembered_peers_are_silent_does_not_take_them_for_gone() {
    let directory = tempfile::tempdir().unwrap();
    let flags = ["--data-dir", directory.path().to_str().unwrap()];
    let mut first = Agent::start("first", &flags);
    let other = Agent::start("other", &["--join", &first.peer]);
    first.wait_for_member("other", "alive");
    first.process.signal(Signal::TERM);
    first.process.finish().output();
    other.process.signal(Signal::STOP);

    let mut first = Agent::start("first", &flags);
    first.wait_until_joined();
    first.post("/v1/topics/t?confirm=50ms", "").assert_fails(504, "did not join its cluster");
    first.process.signal(Signal::TERM);
    first.process.finish().assert_fails(1, &["this node holds: 1 message"]);
}
