//! Memory is bounded by settings, whatever clients do.

use crate::harness::{Agent, Redis, cluster, wait_until};

const SMALL_BUFFERS: [&str; 4] = ["--client-buffer-bytes", "4MiB", "--max-message", "512KiB"];

#[test]
fn clients_past_the_limit_are_told_and_get_in_once_there_is_room() {
    let agent = Agent::start("a", &["--max-clients", "2"]);
    let mut admitted = vec![agent.redis(), agent.redis()];
    assert!(admitted.iter_mut().all(|redis| redis.call("PING") == "+PONG"));
    assert_eq!(agent.redis().reply(), "-ERR max number of clients reached");
    agent.get("/v1/status").assert_fails(503, "--max-clients");
    admitted.pop();
    wait_until("a client gets in", || agent.redis().call("PING") == "+PONG");
    wait_until("status warns", || agent.get("/v1/status").text().contains("were turned away"));
}

#[test]
fn a_full_agent_still_answers_probes_and_lets_an_operator_make_room() {
    let agent = Agent::start("a", &["--max-clients", "1"]);
    let mut only = agent.redis();
    let id = only.call("CLIENT ID");
    let _idle = Vec::from_iter((0..100).map(|_| std::net::TcpStream::connect(agent.http).unwrap()));
    assert_eq!((agent.get("/healthz").status, agent.get("/readyz").status), (200, 200));
    assert_eq!(agent.metric("clients"), agent.metric("max_clients"));
    agent.run(&["clients", "--kill", &id[1..]]).output();
    assert_eq!(only.try_reply(), None);
}

#[test]
fn idle_connections_hold_no_buffers() {
    let [agent] = cluster(&[]);
    let word = "x".repeat(100_000);
    let mut idle: Vec<Redis> = (0..50).map(|_| agent.redis()).collect();
    assert!(idle.iter_mut().all(|redis| redis.call(&format!("ECHO {word}")) == word));
    wait_until("the buffers are back", || agent.metric("client_buffer_bytes") < 50 * 256);
}

#[test]
fn many_large_publishes_at_once_take_turns() {
    let [agent] = cluster(&SMALL_BUFFERS);
    let command = format!("PUBLISH t {}", "x".repeat(512 * 1024));
    std::thread::scope(|scope| {
        for _ in 0..30 {
            scope.spawn(|| assert_eq!(agent.redis().call(&command), ":0"));
        }
    });
}

#[test]
fn clients_that_stall_on_the_buffers_make_way() {
    let [agent] = cluster(&SMALL_BUFFERS);
    let mut stalled: Vec<Redis> = (0..7).map(|_| agent.redis()).collect();
    for redis in &mut stalled {
        redis.send("*3\r\n$7\r\nPUBLISH\r\n$1\r\nt\r\n$500000\r\nand no more");
    }
    wait_until("they hold the buffers", || agent.metric("client_buffer_bytes") > 3 << 20);
    assert_eq!(agent.redis().call("PUBLISH t small"), ":0");
    wait_until("one is closed", || agent.metric("clients_evicted_total") > 0);
    assert_eq!(agent.redis().call(&format!("PUBLISH t {}", "x".repeat(500_000))), ":0");
}

#[test]
fn commands_and_pipelines_that_take_several_batches_write_every_key() {
    let [agent] = cluster(&[]);
    let (mut redis, keys) = (agent.redis(), Vec::from_iter((0..10_000).map(|at| format!("k{at}"))));
    redis.expect(&format!("MSET {} v -> +OK \n DBSIZE -> :10000", keys.join(" v ")));
    redis.send(keys.iter().map(|key| format!("SET {key} {key} EX 100\r\n")).collect::<String>());
    assert!(keys.iter().all(|_| redis.reply() == "+OK"));
    assert_eq!(redis.call(&format!("MGET {}", keys.join(" "))), format!("[{}]", keys.join(", ")));
    assert_eq!(redis.call("KEYS k*").split(' ').count(), keys.len());
    redis.expect(&format!("DEL {} -> :10000 \n DBSIZE -> :0", keys.join(" ")));
}

#[test]
fn one_client_cannot_take_more_than_its_share() {
    let [agent] = cluster(&SMALL_BUFFERS);
    let big = "x".repeat(400_000);
    agent.redis().expect(&format!(
        "PUBSUB NUMSUB {big} {big} {big} -> -ERR the command is too large...
         MULTI -> +OK
         ECHO {big} -> +QUEUED
         ECHO {big} -> +QUEUED
         ECHO {big} -> -ERR the transaction is too large...
         EXEC -> -EXECABORT..."
    ));
    let mut subscriber = agent.redis();
    let mut replies = (0..10_000).map(|number| subscriber.call(&format!("SUBSCRIBE t{number}")));
    let refusal = replies.find(|reply| reply.starts_with('-')).unwrap();
    assert!(refusal.contains("subscriptions is too large"), "{refusal}");
}

#[test]
fn a_pipeline_of_reads_and_writes_is_answered_in_order_with_one_thread_or_two() {
    for threads in ["1", "2"] {
        let [agent] = cluster(&["--threads", threads]);
        let (mut redis, long) = (agent.redis(), "k".repeat(5000));
        let mut steps = vec![("GET a".into(), "$-1"), ("SET a 1".into(), "+OK")];
        steps.extend((0..200).map(|_| ("GET a".to_owned(), "1")));
        steps.extend([(format!("SET {long} 2"), "+OK"), ("GET a".into(), "1")]);
        steps.extend([(format!("GET {long}"), "2"), ("GET a".into(), "1")]);
        let rest = [("SET a 3", "+OK"), ("GET a", "3"), ("SELECT 1", "+OK"), ("GET a", "$-1")];
        steps.extend(rest.map(|(command, reply)| (command.to_owned(), reply)));
        redis.send(steps.iter().map(|(command, _)| format!("{command}\r\n")).collect::<String>());
        steps.iter().for_each(|(command, reply)| assert_eq!(redis.reply(), *reply, "{command}"));
        let info = redis.call("INFO stats");
        assert!(info.contains("keyspace_hits:204") && info.contains("keyspace_misses:2"), "{info}");
    }
}

#[test]
fn a_pipeline_of_large_reads_waits_for_its_client_within_the_buffers() {
    let [agent] = cluster(&SMALL_BUFFERS);
    let (mut redis, value) = (agent.redis(), "x".repeat(400_000));
    assert_eq!(redis.call(&format!("SET big {value}")), "+OK");
    redis.send("GET big\r\n".repeat(60) + "PING\r\n");
    wait_until("replies wait", || agent.metric("client_buffer_bytes") > 400_000);
    assert!(agent.metric("client_buffer_bytes") < 2 << 20);
    assert!((0..60).all(|_| redis.reply() == value));
    assert_eq!(redis.reply(), "+PONG");
}
