//! Resuming on another agent: in event streams, with `sub --resume`, and by a Redis client's name.

use std::fs;

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{Agent, Events, Redis, cluster, rumorwire, run, wait_until};

fn publish(agent: &Agent, topic: &str, payloads: &[&str]) {
    let lines = payloads.join("\n");
    assert_eq!(agent.post(&format!("/v1/topics/{topic}?lines&confirm=30s"), lines).status, 200);
}

fn stream(agent: &Agent, cursor: &str) -> Events {
    let mut events =
        agent.events("/v1/topics/t?resume=true", &[&format!("last-event-id: {cursor}")]);
    assert_eq!(events.next().0, "state");
    events
}

fn named(agent: &Agent, name: &str) -> Redis {
    let mut client = agent.redis();
    assert_eq!(client.call(&format!("CLIENT SETNAME resume:{name}")), "+OK");
    client
}

/// Whether a name's cursor for the channel `t` has passed the message `first`.
fn has_passed_first(agent: &Agent, name: &str) -> bool {
    let mut probe = named(agent, name);
    probe.expect("SUBSCRIBE t -> [subscribe, t, :1]");
    publish(agent, "t", &["probe"]);
    probe.reply() != "[message, t, first]"
}

fn join(name: &str, seed: &Agent) -> Agent {
    Agent::start(name, &["--join", &seed.peer])
}

#[test]
fn an_event_stream_resumes_on_an_agent_that_has_just_started() {
    let [a, mut b] = cluster(&[]);
    let mut events = b.events("/v1/topics/t?resume=true&limit=2", &[]);
    assert_eq!(events.next(), ("state".into(), json!({"state": "connected", "failed": 0})));
    publish(&a, "t", &["1", "2", "3"]);
    assert_eq!(
        [events.next().1["payload"].clone(), events.next().1["payload"].clone()],
        ["1", "2"]
    );
    b.process.signal(Signal::TERM);
    b.process.finish();
    publish(&a, "t", &["4"]);

    let c = join("c", &a);
    let mut events = stream(&c, &events.last_id);
    for payload in ["3", "4"] {
        let (_, data) =
            std::iter::repeat_with(|| events.next()).find(|it| it.0 != "state").unwrap();
        assert_eq!(data["payload"], payload);
    }
    let refused = |id| c.request("GET", "/v1/topics/t?resume=true", &[id], b"");
    refused("last-event-id: 00000000000000ab.7").assert_fails(400, "the cursor is malformed");
    c.get("/v1/topics/t?limit=1").assert_fails(400, "`limit` needs `resume=true`");
}

#[test]
fn sub_goes_on_where_its_last_run_and_its_last_agent_stopped() {
    let ([a, b], directory) = (cluster(&[]), tempfile::tempdir().unwrap());
    let file = directory.path().join("cursor");
    let (file, http) = (file.to_str().unwrap(), [b.http.to_string(), a.http.to_string()]);
    let mut sub = b.subscribe(&["t", "--resume", file, "--agent", &http[0], "--agent", &http[1]]);
    publish(&a, "t", &["1"]);
    sub.wait_for_output("1\n");
    drop(b);
    a.wait_for_member("n1", "failed");
    publish(&a, "t", &["2"]);
    sub.wait_for_output("2\n");
    sub.signal(Signal::TERM);
    assert_eq!(sub.finish().output(), "1\n2\n");

    publish(&a, "t", &["3", "4", "5"]);
    let windows = format!("\u{feff}{}\r\n", fs::read_to_string(file).unwrap().trim());
    fs::write(file, windows).unwrap();
    assert_eq!(a.run(&["sub", "t", "--resume", file, "--count", "2"]).output(), "3\n4\n");
    assert_eq!(a.run(&["sub", "t", "--resume", file, "--count", "1"]).output(), "5\n");

    fs::write(file, "my notes").unwrap();
    a.run(&["sub", "t", "--resume", file]).assert_fails(1, &[file, "the cursor is malformed"]);
    assert_eq!(fs::read_to_string(file).unwrap(), "my notes");
    run(&mut rumorwire(&["sub", "t", "--agent", "1", "--agent", "2"]))
        .assert_fails(2, &["--resume"]);
}

#[test]
fn a_named_client_gets_what_each_of_its_channels_missed_when_its_agent_is_killed() {
    let [a, b] = cluster(&[]);
    let mut client = named(&b, "web");
    client.expect("SUBSCRIBE x -> [subscribe, x, :1] \n PSUBSCRIBE y* -> [psubscribe, y*, :2]");
    client.expect("SSUBSCRIBE z -> [ssubscribe, z, :1]");
    // This write follows the cursors, so an agent that has it has them.
    b.redis().expect("SELECT 1 -> +OK \n SET k v -> +OK");
    wait_until("a has b's writes", || a.redis().call("INFO keyspace").contains("db1"));
    drop(b);
    a.wait_for_member("n1", "failed");
    ["x", "y1", "new"].iter().for_each(|topic| publish(&a, topic, &["missed"]));
    a.redis().call("SPUBLISH z missed");

    let c = join("c", &a);
    let mut client = named(&c, "web");
    client.expect(
        "SUBSCRIBE new x -> [subscribe, new, :1]
         -> [subscribe, x, :2]
         -> [message, x, missed]
         PSUBSCRIBE y* -> [psubscribe, y*, :3]
         -> [pmessage, y*, y1, missed]
         SSUBSCRIBE z -> [ssubscribe, z, :1]
         -> [smessage, z, missed]",
    );
    let mut stranger = named(&c, "stranger");
    stranger.expect("SUBSCRIBE x -> [subscribe, x, :1]");
    publish(&a, "x", &["live"]);
    [client, stranger].iter_mut().for_each(|it| it.expect("-> [message, x, live]"));
}

#[test]
fn a_clean_exit_repeats_nothing_even_to_a_client_that_has_fallen_behind() {
    let [a, mut b] = cluster(&[]);
    let mut client = named(&b, "web");
    client.expect("SUBSCRIBE t -> [subscribe, t, :1]");
    let payloads = Vec::from_iter((0..10_000).map(|number| format!("{number:01000}")));
    publish(&a, "t", &Vec::from_iter(payloads.iter().map(String::as_str)));
    b.process.signal(Signal::TERM);
    b.process.finish().output();
    let mut got = Vec::from_iter(std::iter::from_fn(|| client.try_reply()));
    assert!((1..payloads.len()).contains(&got.len()), "{} came before the exit", got.len());

    let mut client = named(&a, "web");
    client.expect("SUBSCRIBE t -> [subscribe, t, :1]");
    got.extend((got.len()..payloads.len()).map(|_| client.reply()));
    assert!(got.iter().zip(&payloads).all(|(got, it)| *got == format!("[message, t, {it}]")));
}

#[test]
fn a_client_that_keeps_joining_and_leaving_a_channel_still_moves_its_other_cursors() {
    let [a] = cluster(&[]);
    let mut client = named(&a, "web");
    client.expect("SUBSCRIBE t -> [subscribe, t, :1]");
    publish(&a, "t", &["first"]);
    wait_until("the cursor moves", || {
        client.send("SUBSCRIBE room\r\nUNSUBSCRIBE room\r\n");
        while !client.reply().starts_with("[unsubscribe") {}
        has_passed_first(&a, "web")
    });
}

#[test]
fn what_was_read_on_a_channel_that_was_left_does_not_count_for_the_next() {
    let [a] = cluster(&[]);
    named(&a, "web").expect("SSUBSCRIBE owed -> [ssubscribe, owed, :1]");
    let (mut publisher, large) = (a.redis(), "x".repeat(100_000));
    for payload in [&*large; 100].into_iter().chain(["last"]) {
        publisher.call(&format!("SPUBLISH owed {payload}"));
    }
    let save_of = |name| {
        let mut client = named(&a, name);
        client.expect(
            "SUBSCRIBE t -> [subscribe, t, :1] \n SSUBSCRIBE left -> [ssubscribe, left, :1]",
        );
        publish(&a, "t", &["first"]);
        wait_until("the cursor is saved", || has_passed_first(&a, name));
        client
    };
    // This client reads no more. Its agent has had time to save by when it has saved another's cursor.
    let mut client = save_of("web");
    client.send("SUNSUBSCRIBE left\r\nSSUBSCRIBE owed\r\n");
    save_of("other");
    drop(client);

    let mut client = named(&a, "web");
    client.expect("SSUBSCRIBE owed -> [ssubscribe, owed, :1]");
    publisher.call("SPUBLISH owed live");
    let short = std::iter::repeat_with(|| client.reply()).find(|it| it.len() < large.len());
    assert_eq!(short.unwrap(), "[smessage, owed, last]");
}

#[test]
fn a_named_client_that_cannot_resume_hears_of_it_or_is_disconnected_once() {
    let [a] = cluster(&["--protocol", "gossip"]);
    for name in ["listener", "deaf"] {
        named(&a, name).expect("SUBSCRIBE t -> [subscribe, t, :1]");
    }
    named(&a, "listener").expect(
        r#"SUBSCRIBE t -> [subscribe, t, :1]
           SUBSCRIBE __rumorwire__:gap -> [subscribe, __rumorwire__:gap, :2]
           -> [message, __rumorwire__:gap, {"origin":null,"missed":null}]"#,
    );
    let mut deaf = named(&a, "deaf");
    deaf.expect("SUBSCRIBE t -> [subscribe, t, :1]");
    assert_eq!(deaf.try_reply(), None);
    wait_until("it starts live", || {
        let mut deaf = named(&a, "deaf");
        deaf.expect("SUBSCRIBE t -> [subscribe, t, :1]");
        a.post("/v1/topics/t", "live");
        deaf.try_reply().is_some()
    });
    let channels = Vec::from_iter((0..1025).map(|number| number.to_string())).join(" ");
    assert!(named(&a, "many").call(&format!("SUBSCRIBE {channels}")).contains("at most 1024"));
}

#[test]
fn an_agent_that_is_cut_off_says_so_to_those_that_ask_by_name() {
    let [a, b] = cluster(&[]);
    let (mut events, mut client) = (stream(&a, ""), a.redis());
    client.expect(
        r#"PSUBSCRIBE __rumorwire__:s* -> [psubscribe, __rumorwire__:s*, :1]
           SUBSCRIBE __rumorwire__:state -> [subscribe, __rumorwire__:state, :2]
           -> [message, __rumorwire__:state, {"state":"connected","failed":0}]"#,
    );
    b.process.signal(Signal::STOP);
    client.expect(r#"-> [message, __rumorwire__:state, {"state":"cut-off",..."#);
    assert_eq!(events.next().1["state"], "cut-off");
    b.process.signal(Signal::CONT);
    client.expect(r#"-> [message, __rumorwire__:state, {"state":"connected",..."#);
    assert_eq!(events.next().1["state"], "connected");
}
