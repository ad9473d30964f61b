//! Several agents that answer as one Redis, and what they say where they cannot.

use serde_json::json;

use crate::harness::{Agent, agent_command, cluster, run, wait_until};

const CLUSTER: [&str; 2] = ["--subscriber-counts", "cluster"];

#[track_caller]
fn wait_for_reply(agent: &Agent, command: &str, expected: &str) {
    let mut client = agent.redis();
    wait_until(&format!("{command} gives {expected}"), || client.call(command) == expected);
}

#[track_caller]
fn assert_warns(agent: &Agent, phrase: &str) {
    agent.process.wait_for_log(phrase);
    let warnings = agent.status()["warnings"].to_string();
    assert!(warnings.contains(phrase), "{warnings}");
}

#[test]
fn counts_cover_every_live_agent_and_topics_lists_them() {
    let [a, b, c] = cluster(&CLUSTER);
    let (mut on_b, mut on_c) = (b.redis(), c.redis());
    on_b.call("SUBSCRIBE news.a");
    on_c.call("SUBSCRIBE news.a");
    on_c.call("SSUBSCRIBE room");
    let _stream = c.events("/v1/topics/news.*", &[]);
    wait_for_reply(&a, "PUBLISH news.a hello", ":3");
    a.redis().expect(
        "PUBSUB NUMSUB news.a room -> [news.a, :2, room, :0]
         PUBSUB CHANNELS -> [news.a]
         PUBSUB NUMPAT -> :1
         PUBSUB SHARDCHANNELS -> [room]
         SPUBLISH news.a x -> :0",
    );
    let table = a.run(&["topics"]).output();
    let rows = table.lines().map(|row| Vec::from_iter(row.split_whitespace()).join(" "));
    assert_eq!(
        Vec::from_iter(rows.skip(1)),
        ["news.* pattern 1 n2", "news.a channel 2 n1, n2", "room sharded channel 1 n2"]
    );
    let listed = a.get("/v1/subscriptions?pattern=ro*").json();
    assert_eq!(listed["subscriptions"].as_array().unwrap().len(), 1);
    assert_eq!(listed["subscriptions"][0]["nodes"], json!({"n2": 1}));

    drop(c);
    a.wait_for_member("n2", "failed");
    a.redis().expect("PUBLISH news.a x -> :1 \n SPUBLISH room x -> :0");
    assert_eq!(a.status()["warnings"], json!([]));
}

#[test]
fn local_counts_warn_once_an_answer_has_left_someone_out() {
    let [a, b] = cluster(&[]);
    let mut subscriber = b.redis();
    subscriber.call("SUBSCRIBE news");
    subscriber.call("SSUBSCRIBE room");
    wait_for_reply(&a, "PUBSUB SHARDNUMSUB room", "[room, :1]");
    wait_until("it is listed", || a.run(&["topics", "news"]).output().contains("n1"));
    a.redis().expect("PUBLISH news x -> :0 \n PUBSUB NUMSUB other -> [other, :0]");
    assert_eq!(a.status()["warnings"], json!([]));
    a.redis().expect("PUBSUB NUMSUB news -> [news, :0]");
    assert_warns(&a, "--subscriber-counts cluster");
}

#[test]
fn a_full_table_is_a_warning_and_costs_no_message() {
    let [a, b] = cluster(&[CLUSTER, ["--max-subscription-bytes", "64KiB"]].concat());
    let mut subscriber = b.redis();
    (0..1000).for_each(|room| _ = subscriber.call(&format!("SUBSCRIBE {room}")));
    assert_warns(&a, "--max-subscription-bytes");
    assert!(a.get("/v1/subscriptions").json()["warning"].is_string());
    a.redis().call("PUBLISH 999 heard");
    subscriber.expect("-> [message, 999, heard]");
}

#[test]
fn other_databases_stay_out_of_http_and_their_keys_fire_events_everywhere() {
    let [a, b] = cluster(&[]);
    let (mut watcher, mut writer) = (b.redis(), a.redis());
    watcher.call("PSUBSCRIBE __keyevent@*__:expired");
    watcher.call("SUBSCRIBE __keyspace@1__:kept");
    writer.expect("SET main 0 -> +OK \n SELECT 1 -> +OK \n SET kept 1 -> +OK");
    watcher.expect("-> [message, __keyspace@1__:kept, set]");
    b.get("/v1/kv/kept").assert_fails(404, "no such key");
    writer.expect("PEXPIRE kept 1 -> :1");
    watcher.expect(
        "-> [message, __keyspace@1__:kept, set]
         -> [message, __keyspace@1__:kept, expired]
         -> [pmessage, __keyevent@*__:expired, __keyevent@1__:expired, kept]",
    );
    writer.expect("SET other 1 -> +OK \n FLUSHDB -> +OK \n DBSIZE -> :0");
    wait_for_reply(&b, "GET main", "0");
    writer.expect("FLUSHALL -> +OK");
    wait_for_reply(&b, "DBSIZE", ":0");
}

#[test]
fn large_values_do_not_make_the_subscribers_of_key_events_lag() {
    let [agent] = cluster(&[]);
    let mut watchers = [(); 100].map(|()| agent.redis());
    watchers.iter_mut().for_each(|it| _ = it.call("SUBSCRIBE __keyevent@0__:set"));
    agent.redis().call(&format!("MSET a {} b x", "x".repeat(3 << 20)));
    for watcher in &mut watchers {
        watcher
            .expect("-> [message, __keyevent@0__:set, a] \n -> [message, __keyevent@0__:set, b]");
    }
}

#[test]
fn a_refused_command_is_counted_and_named_with_its_client() {
    let [agent] = cluster(&[]);
    agent.redis().expect(
        "CLIENT SETNAME worker-7 -> +OK
         EVAL x 0 -> -ERR EVAL is not supported: a script...
         EVAL x 0 -> -ERR EVAL is not supported...
         XADD s * a b -> -ERR XADD is not supported: a stream...
         SET lock me NX -> -ERR SET NX is not supported...",
    );
    assert_warns(&agent, "worker-7");
    assert_warns(&agent, "XADD");
    assert_eq!(agent.metric("commands_refused_total{command=\"EVAL\"}"), 2);
    assert_eq!(agent.process.log().matches("EVAL").count(), 1);
}

#[test]
fn cluster_counts_need_the_roster() {
    let flags = [CLUSTER, ["--roster", "off"]].concat();
    run(&mut agent_command("a", &flags)).assert_fails(2, &["--subscriber-counts", "roster"]);
}
