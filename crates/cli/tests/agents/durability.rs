//! `--data-dir` under kills, a full disk and a second agent.

use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use rustix::process::Signal;
use tempfile::tempdir;

use crate::harness::{Agent, Redis, agent_command, run, wait_until};

const WRITERS: usize = 3;

/// Sets one key after another from `first` on, until the agent is gone. Returns the first that was
/// not acknowledged.
fn write_until_killed(mut redis: Redis, writer: usize, first: usize, total: &AtomicUsize) -> usize {
    let is_acknowledged = |number: &usize| {
        let command = Redis::encode(&["SET", &format!("{writer}/{number}"), &value(*number)]);
        redis.socket().write_all(command.as_bytes()).is_ok()
            && redis.try_reply().inspect(|reply| assert_eq!(reply, "+OK")).is_some()
    };
    let acknowledged = (first..).take_while(is_acknowledged);
    first + acknowledged.inspect(|_| _ = total.fetch_add(1, Ordering::Relaxed)).count()
}

/// Values of many sizes, so that some kills come while a page splits or the file grows.
fn value(number: usize) -> String {
    format!("{number:0width$}", width = 1 + number * 397 % 600)
}

#[track_caller]
fn assert_has(agent: &Agent, writer: usize, numbers: std::ops::Range<usize>) {
    let mut redis = agent.redis();
    for number in numbers {
        assert_eq!(
            redis.call(&format!("GET {writer}/{number}")),
            value(number),
            "{writer}/{number}"
        );
    }
}

#[test]
fn a_hundred_kills_in_the_middle_of_writing_lose_no_acknowledged_write() {
    let directory = tempdir().unwrap();
    let flags = ["--data-dir", directory.path().to_str().unwrap()];
    let mut agent = Agent::start("durable", &flags);
    let mut counts = [0; WRITERS];
    for kill in 0..100 {
        let (before, total) = (counts, &AtomicUsize::new(0));
        counts = thread::scope(|scope| {
            let writers: [_; WRITERS] = std::array::from_fn(|writer| {
                let redis = agent.redis();
                scope.spawn(move || write_until_killed(redis, writer, before[writer], total))
            });
            wait_until("writes flow", || total.load(Ordering::Relaxed) > kill % 7);
            agent.process.signal(Signal::KILL);
            writers.map(|writer| writer.join().unwrap())
        });
        agent = Agent::start("durable", &flags);
        (0..WRITERS).for_each(|writer| assert_has(&agent, writer, before[writer]..counts[writer]));
    }
    (0..WRITERS).for_each(|writer| assert_has(&agent, writer, 0..counts[writer]));
}

/// A limit on the size of files fails writes as a full disk does, and needs no root.
#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_fails_writes_unseen_while_reads_go_on_and_then_all_is_saved() {
    let (directory, key) = (tempdir().unwrap(), crate::harness::keygen());
    let start =
        |name, flags: &[&str]| Agent::spawn(agent_command(name, flags).env("RUMORWIRE_KEY", &key));
    let peer = start("peer", &[]);
    let flags = ["--data-dir", directory.path().to_str().unwrap(), "--join", &peer.peer];
    let agent = start("durable", &flags);
    let mut redis = agent.redis();
    wait_until("the store has loaded", || agent.get("/readyz").status == 200);
    redis.expect("SET before 1 -> +OK");

    agent.process.limit_file_size(Some(1024));
    for command in ["SET refused 1", "SET before 2", "DEL before"] {
        let reply = redis.call(command);
        assert!(reply.starts_with('-') && reply.contains("File too large"), "{reply}");
    }
    agent.process.wait_for_log("writes fail until that ends");
    peer.redis().expect("SET meanwhile 1 -> +OK");
    wait_until("the peer's write shows", || redis.call("GET meanwhile") == "1");

    agent.process.limit_file_size(None);
    redis.expect("SET after 1 -> +OK");
    wait_until("the write has spread", || peer.redis().call("GET after") == "1");
    let check = |agent: &Agent| {
        agent.redis().expect("KEYS * -> [after, before, meanwhile]\n GET before -> 1");
    };
    check(&agent);
    check(&peer);
    let flags = flags.map(str::to_owned);
    drop((agent, peer));
    check(&start("durable", &[&flags[0], &flags[1]]));
}

#[test]
fn an_agent_exits_with_the_cause_when_its_directory_is_held_damaged_or_newer() {
    let directory = tempdir().unwrap();
    let path = directory.path().to_str().unwrap();
    let refuses = |cause| {
        run(&mut agent_command("second", &["--data-dir", path])).assert_fails(1, &[path, cause]);
    };
    let first = Agent::start("first", &["--data-dir", path]);
    refuses("in use by another node");
    drop(first);
    for (file, content, cause) in [
        ("store.redb", "something else", "is damaged"),
        ("FORMAT", "rumorwire data format 7\n", "has format 7, from a newer release"),
    ] {
        let file = directory.path().join(file);
        std::fs::write(&file, content).unwrap();
        refuses(cause);
        assert_eq!(std::fs::read_to_string(file).unwrap(), content);
    }
}
