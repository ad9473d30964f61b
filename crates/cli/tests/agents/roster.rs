//! Members, tags, confirmation and key rotation, as clients see them.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Agent, Process, agent_command, cluster, keygen, run, run_with_input};

#[test]
fn every_client_hears_a_member_join_change_and_leave() {
    let [a] = cluster(&[]);
    let watcher = Process::spawn(&mut a.command(&["members", "--watch", "--json"]));
    watcher.wait_for_output(r#""name":"n0""#);
    let (mut redis, mut everything) = (a.redis(), a.redis());
    redis.call("PSUBSCRIBE __*");
    everything.call("PSUBSCRIBE *");
    let mut hear = |phrase| {
        watcher.wait_for_output(phrase);
        while !redis.reply().contains(phrase) {}
    };

    let mut b = Agent::start("b", &["--join", &a.peer, "--tag", "role=web"]);
    hear(r#""tags":{"role":"web"}"#);
    b.run(&["tag", "--remove", "role", "rack=7"]).output();
    hear(r#""tags":{"rack":"7"}"#);
    assert_eq!(b.run(&["leave"]).output(), "b has left\n");
    b.process.finish().output();
    hear(r#""status":"left""#);
    everything.expect("PING -> [pong, ]");
}

#[test]
fn tags_stay_text_in_an_aligned_table() {
    let [a, b] = cluster(&["--zone", "東京"]);
    b.run(&["tag", "note=\x1b[2J\nfake"]).output();
    let mut table = String::new();
    crate::harness::wait_until("the tag shows", || {
        table = a.run(&["members"]).output();
        table.contains("note=")
    });
    let lines: Vec<&str> = table.lines().collect();
    assert_eq!(lines.len(), 3, "{table}");
    assert!(lines[0].ends_with("STATUS  ZONE  TAGS"), "{table}");
    assert!(lines[2].ends_with(r"alive   東京  note=\u{1b}[2J\nfake"), "{table}");
    b.run(&["tag", &format!("big={}", "x".repeat(60_000))]).assert_fails(1, &["limit"]);
}

#[test]
fn find_works_with_the_roster_off() {
    let [a, _b, c] = cluster(&["--roster", "off"]);
    c.run(&["tag", "role=db"]).output();
    let found: Value =
        serde_json::from_str(&a.run(&["find", "role=db", "--json"]).output()).unwrap();
    assert_eq!((&found["name"], &found["addr"]), (&json!("n2"), &json!(c.peer)));
    a.run(&["find", "role=none", "--within", "200ms"]).assert_fails(1, &["role=none"]);
}

#[test]
fn a_second_node_with_a_taken_name_exits_and_names_the_first() {
    let [a, b] = cluster(&[]);
    run(&mut agent_command("n1", &["--join", &a.peer])).assert_fails(1, &["n1", &b.peer]);
    assert_eq!(b.status()["name"], "n1");
}

#[test]
fn a_confirmation_counts_the_members_and_fails_when_out_of_time() {
    let [a, _b, c] = cluster(&[]);
    ["n1", "n2"].iter().for_each(|name| a.wait_for_member(name, "alive"));
    let confirmed = "confirmed by 3 of 3 members\n";
    assert_eq!(a.run(&["pub", "t", "x", "--confirm=30s"]).output(), confirmed);
    let mut by_line = a.command(&["pub", "t", "--confirm=30s"]);
    assert_eq!(run_with_input(&mut by_line, "1\n2\n").output(), confirmed);

    c.process.signal(Signal::STOP);
    std::thread::scope(|scope| {
        scope.spawn(|| a.run(&["pub", "t", "x", "--confirm=1s"]).assert_fails(1, &["2 of 3"]));
        let late = a.post("/v1/topics/t?confirm=1s", "x");
        late.assert_fails(504, "2 of 3");
        assert_eq!((&late.json()["confirmed"], &late.json()["members"]), (&json!(2), &json!(3)));
    });
}

#[test]
fn the_key_rotates_while_messages_flow() {
    let (old, new) = (keygen(), keygen());
    let start =
        |name, flags, key| Agent::spawn(agent_command(name, flags).env("RUMORWIRE_KEY", key));
    let a = start("a", &[], &old);
    let join = ["--join", &a.peer];
    let b = start("b", &join, &old);
    a.wait_for_member("b", "alive");
    let mut subscriber = b.subscribe(&["t", "--count", "3"]);

    a.run(&["keys", "remove", &old]).assert_fails(1, &["in use"]);
    for (step, key) in [("install", &new), ("use", &new), ("remove", &old)] {
        let finished = run_with_input(&mut a.command(&["keys", step]), format!("{key}\n"));
        assert!(!finished.output().contains(key));
        assert_eq!(
            finished.stderr.contains("would restart"),
            step == "remove",
            "{}",
            finished.stderr
        );
        a.run(&["pub", "t", step]).output();
    }
    assert_eq!(subscriber.finish().output(), "install\nuse\nremove\n");
    let listed = b.run(&["keys", "list"]).output();
    assert!(listed.lines().count() == 2 && listed.ends_with("a, b\n"), "{listed}");
    start("c", &join, &new).wait_until_joined();
}
