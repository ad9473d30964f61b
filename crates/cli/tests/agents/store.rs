//! The store through the command line, HTTP and Redis.

use std::net::TcpListener;

use serde_json::json;

use crate::harness::{Agent, Process, Redis, cluster, run_with_input, wait_until};

#[test]
fn what_one_client_writes_the_others_read_on_another_node() {
    let [a, b] = cluster(&[]);
    run_with_input(&mut a.command(&["kv", "set", "a/b?c"]), b"\xff\r\n").output();
    a.run(&["kv", "set", "flag", "on", "--ttl", "1h"]).output();
    wait_until("both keys arrive", || b.redis().call("DBSIZE") == ":2");
    assert_eq!(b.get("/v1/kv/a/b%3Fc").body, b"\xff\r\n");
    assert_eq!(b.run(&["kv", "get", "a/b?c", "--raw"]).stdout, b"\xff\r\n");
    assert_eq!(b.run(&["kv", "get", "flag"]).output(), "on\n");
    b.redis().expect("SET old 1 EXAT 1 -> +OK \n EXISTS old -> :0");
    b.redis().expect("GET flag -> on \n TTL flag -> :3... \n PERSIST flag -> :1");
    assert_eq!(
        b.run(&["kv", "list"]).output(),
        "KEY    TTL  VALUE\na/b?c  -    \\xff\\r\\n\nflag   -    on\n"
    );
    b.run(&["kv", "del", "flag"]).output();
    wait_until("the key is gone", || a.get("/v1/kv/flag").status == 404);
    a.run(&["kv", "get", "flag"]).assert_fails(1, &["no such key"]);
}

#[test]
fn a_pipeline_reads_its_own_writes_and_is_answered_in_order() {
    let [agent] = cluster(&[]);
    let mut redis = agent.redis();
    let long = "k".repeat(20_000);
    redis.send(format!(
        "SET a 1\r\nSET {long} 2\r\nMSET b 3 c 4\r\nSET d\r\nSET a 5\r\nMGET a c d\r\n"
    ));
    redis.expect("-> +OK \n -> -ERR ... \n -> +OK \n -> -ERR wrong... \n -> +OK \n -> [5, 4, $-1]");
}

#[test]
fn what_needs_agreement_is_refused_with_the_reason() {
    let [agent] = cluster(&[]);
    let mut redis = agent.redis();
    for command in ["SET k v NX", "SET k v EX 9 XX", "SETNX k v", "INCR k", "WATCH k"] {
        assert!(redis.call(command).contains("last-writer-wins"), "{command}");
    }
    assert_eq!(redis.call("EXISTS k"), ":0");
}

#[test]
fn listings_page_through_every_key_once() {
    let [agent] = cluster(&[]);
    let keys: Vec<String> = (0..2500).map(|number| format!("k/{number:04}")).collect();
    let mut redis = agent.redis();
    let pairs = keys.iter().map(String::as_str).chain(["other"]).flat_map(|key| [key, "v"]);
    redis.send(Redis::encode(&["MSET"].into_iter().chain(pairs).collect::<Vec<_>>()));
    assert_eq!(redis.reply(), "+OK");

    let expected = keys.iter().map(|key| format!("{}\n", json!({"key": key, "value": "v"})));
    assert!(agent.run(&["kv", "list", "k/", "--json"]).output() == expected.collect::<String>());
    let (mut cursor, mut scanned) = ("0".to_owned(), Vec::new());
    while cursor != "0" || scanned.is_empty() {
        let reply = agent.redis().call(&format!("SCAN {cursor} MATCH k/* COUNT 700"));
        let mut words = reply.split(", ").map(|word| word.trim_matches(['[', ']']).to_owned());
        cursor = words.next().unwrap();
        scanned.extend(words);
    }
    assert!(scanned == keys);
}

#[test]
fn watchers_hear_of_writes_deletions_and_expiry() {
    let [a, b] = cluster(&[]);
    b.run(&["kv", "set", "f/old", "1"]).output();
    let watcher = Process::spawn(&mut b.command(&["kv", "watch", "f/"]));
    watcher.wait_for_output("synced");
    let mut redis = b.redis();
    redis.call("PSUBSCRIBE __keyspace@0__:f/*");

    a.redis().expect("SET elsewhere 1 -> +OK \n SET f/new 2 -> +OK");
    redis.expect("-> [pmessage, __keyspace@0__:f/*, __keyspace@0__:f/new, set]");
    b.redis().expect("DEL f/old -> :1 \n PEXPIRE f/new 50 -> :1");
    redis.expect("-> [pmessage, __keyspace@0__:f/*, __keyspace@0__:f/old, del]");
    while !redis.reply().ends_with("f/new, expired]") {}
    watcher.wait_for_output("expired  f/new\n");
    let start = b"set      f/old  1\nsynced\nset      f/new  2\ndeleted  f/old\n";
    assert!(watcher.stdout().starts_with(start));
}

#[test]
fn a_node_that_has_not_synced_does_not_pretend_to_be_empty() {
    let silent_seed = TcpListener::bind("127.0.0.1:0").unwrap();
    let agent = Agent::start("a", &["--join", &silent_seed.local_addr().unwrap().to_string()]);
    agent.get("/readyz").assert_fails(503, "");
    assert_eq!(agent.get("/healthz").status, 200);
    std::thread::scope(|scope| {
        scope.spawn(|| agent.get("/v1/kv/k").assert_fails(503, ""));
        scope.spawn(|| agent.redis().expect("DBSIZE -> -LOADING..."));
        agent.redis().expect("GET k -> -LOADING... \n PUBLISH t x -> :0");
    });
}

#[test]
fn a_full_store_refuses_writes_but_not_deletions() {
    let [agent] = cluster(&["--max-store-bytes", "10KiB"]);
    let value = "x".repeat(4000);
    let put = |number| agent.request("PUT", &format!("/v1/kv/{number}"), &[], value.as_bytes());
    (0..5).map(put).find(|answer| answer.status != 204).unwrap().assert_fails(507, "");
    agent.redis().expect(&format!("SET more {value} -> -OOM... \n DEL 0 -> :1"));
}
