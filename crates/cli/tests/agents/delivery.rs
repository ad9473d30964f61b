//! The promises of the default protocol, among real processes.

use std::io::{Read, Write};
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use rustix::process::Signal;
use socket2::SockRef;

use crate::harness::{Agent, Process, Redis, cluster, run_with_input, wait_until};

const SMALL_RETENTION: [&str; 4] = ["--retention-bytes", "1MiB", "--max-message", "64KiB"];

/// Numbered lines of `bytes` each.
fn lines(numbers: std::ops::Range<usize>, bytes: usize) -> String {
    numbers.map(|number| format!("{number:0bytes$}\n")).collect()
}

#[test]
fn any_bytes_survive_pub_and_sub() {
    let [a, b] = cluster(&[]);
    let every_byte: Vec<u8> = (0..=255).filter(|&byte| byte != b'\n').collect();
    let input =
        [b"\n\nsame\nsame\ncrlf\r\n\r\n", &every_byte[..], "\nZoë\nno end".as_bytes()].concat();
    let mut subscriber = b.subscribe(&["a/b ?*", "--count", "10"]);
    run_with_input(&mut a.command(&["pub", "a/b c%"]), &input).output();
    a.run(&["pub", "a/b c", "two\nlines"]).output();
    assert_eq!(subscriber.finish().stdout, [&input[..], b"\ntwo\nlines\n"].concat());
}

#[test]
fn a_typed_line_is_published_before_the_input_ends() {
    let [agent] = cluster(&[]);
    let subscriber = agent.subscribe(&["t"]);
    let mut publisher = Process::spawn(&mut agent.command(&["pub", "t"]));
    let mut input = publisher.stdin();
    for word in ["first", "second"] {
        writeln!(input, "{word}").unwrap();
        subscriber.wait_for_output(word);
    }
}

#[test]
fn every_survivor_writes_the_same_file_when_a_relay_is_killed_halfway() {
    // With few neighbours each, most messages pass through relays.
    let agents = cluster::<8>(&["--set", "active=3"]);
    let halves = [lines(0..5000, 10), lines(5000..10_000, 10)];
    let mut subscribers =
        agents.each_ref().map(|agent| agent.subscribe(&["t", "--count", "10000"]));
    let mut publisher = Process::spawn(&mut agents[0].command(&["pub", "t"]));
    let mut input = publisher.stdin();
    input.write_all(halves[0].as_bytes()).unwrap();

    let mut relay = None;
    wait_until("some node relays the messages", || {
        let overlay = agents[0].get("/v1/overlay").json();
        let mut parents = overlay.as_array().unwrap().iter().map(|node| &node["parents"]["n0"]);
        relay = parents.find_map(|name| (1..8).find(|&index| *name == agents[index].name));
        relay.is_some()
    });
    let (before, after) = halves[1].as_bytes().split_at(20_000);
    input.write_all(before).unwrap();
    agents[relay.unwrap()].process.signal(Signal::KILL);
    input.write_all(after).unwrap();
    drop(input);
    publisher.finish().output();

    for index in (0..8).filter(|&index| Some(index) != relay) {
        assert!(subscribers[index].finish().output() == halves.concat(), "n{index} differs");
    }
}

#[test]
fn a_frozen_node_holds_no_one_back_and_its_subscribers_hear_of_the_gap() {
    let [a, b, frozen] = cluster(&SMALL_RETENTION);
    let input = lines(0..2600, 4096);
    let mut healthy = b.subscribe(&["t", "--count", "2600"]);
    let mut counting = frozen.subscribe(&["t", "--count", "2600"]);
    let following = frozen.subscribe(&["t"]);
    let (mut told, mut untold) = (frozen.redis(), frozen.redis());
    told.call("SUBSCRIBE __rumorwire__:gap");
    untold.call("SUBSCRIBE elsewhere");

    frozen.process.signal(Signal::STOP);
    run_with_input(&mut a.command(&["pub", "t"]), &input).output();
    assert!(healthy.finish().output() == input);
    for peak in [&a, &b].iter().filter_map(|agent| agent.process.peak_bytes()) {
        assert!(peak < (1 + 32) << 20, "{peak} bytes");
    }

    frozen.process.signal(Signal::CONT);
    counting.finish().assert_fails(1, &["gap: missed", "from n0"]);
    assert!(told.reply().starts_with(r#"[message, __rumorwire__:gap, {"origin":"n0","missed":"#));
    assert_eq!(untold.try_reply(), None);

    // What was delivered and what was reported missing add up.
    following.wait_for_output(&lines(2599..2600, 4096));
    let log = following.log();
    let missed = log.lines().filter_map(|line| line.split(' ').nth(2)?.parse::<usize>().ok());
    assert_eq!(following.stdout().len() / 4097 + missed.sum::<usize>(), 2600);
}

/// A Redis subscriber that hears of gaps. Its small socket buffer spares the test the seconds that
/// it would take to fill a large one.
fn reader(agent: &Agent) -> Redis {
    let mut redis = agent.redis();
    SockRef::from(redis.socket()).set_recv_buffer_size(64 * 1024).unwrap();
    redis.expect("SUBSCRIBE t __rumorwire__:gap -> [subscribe... \n -> [subscribe...");
    redis
}

/// Reads `per_second` messages until `hurry`, and then the rest at once. Says whether it got all
/// `count` of them; if not, it was told of a gap.
fn read_slowly(mut redis: Redis, per_second: u32, hurry: &AtomicBool, count: usize) -> bool {
    for number in 0..count {
        let message = redis.reply();
        if message.starts_with("[message, __rumorwire__:gap") {
            return false;
        }
        assert_eq!(message, format!("[message, t, {number:0256}]"));
        if number % 10 == 0 && !hurry.load(Relaxed) {
            thread::sleep(Duration::from_secs(10) / per_second);
        }
    }
    true
}

/// Publishes several times the retention past a reader of 1,000 messages a second and one of 10.
/// Says which of them got everything, and whether the publisher named their node.
fn race_slow_readers(policy: &str) -> ([bool; 2], bool) {
    const COUNT: usize = 10_000;
    let [a, b] = cluster(&[&SMALL_RETENTION[..], &["--on-slow-node", policy]].concat());
    let (hurry, readers) = (&AtomicBool::new(false), [(reader(&b), 1000), (reader(&b), 10)]);
    thread::scope(|scope| {
        let readers =
            readers.map(|(r, rate)| scope.spawn(move || read_slowly(r, rate, hurry, COUNT)));
        let publish =
            || run_with_input(&mut a.command(&["pub", "t"]), lines(0..COUNT, 256)).output();
        let (publisher, mut named) = (scope.spawn(publish), false);
        wait_until("all is published and has arrived", || {
            named |= a.status()["waiting_for"] == "n1" && a.process.log().contains("n1");
            let counters = &b.status()["counters"];
            let arrived = counters["delivered"].as_u64() >= Some(COUNT as u64);
            publisher.is_finished() && (arrived || counters["gaps"] != 0)
        });
        hurry.store(true, Relaxed);
        (readers.map(|reader| reader.join().unwrap()), named)
    })
}

#[test]
fn publishers_wait_for_a_slow_reader_and_name_its_node_but_not_for_a_stuck_one() {
    assert_eq!(race_slow_readers("wait"), ([true, false], true));
}

#[test]
fn under_skip_slow_readers_get_gaps() {
    assert_eq!(race_slow_readers("skip").0, [false, false]);
}

#[test]
fn a_reader_that_takes_seconds_over_one_large_message_is_not_stuck() {
    let [agent] = cluster(&["--retention-bytes", "8MiB", "--max-message", "2MiB"]);
    let input = format!("{}\n", "x".repeat(2_000_000)).repeat(8);
    let mut command = agent.command(&["sub", "t", "--count", "8"]);
    let mut subscriber = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    wait_until("it is subscribed", || agent.status()["subscribers"] == 1);
    let (mut pipe, mut output) = (subscriber.stdout.take().unwrap(), Vec::new());
    thread::scope(|scope| {
        scope.spawn(|| run_with_input(&mut agent.command(&["pub", "t"]), &input).output());
        // Half a megabyte a second through the first message, and then all the rest.
        for _ in 0..40 {
            pipe.by_ref().take(50_000).read_to_end(&mut output).unwrap();
            thread::sleep(Duration::from_millis(100));
        }
        pipe.read_to_end(&mut output).unwrap();
    });
    assert!(subscriber.wait().unwrap().success() && output == input.as_bytes());
}

#[test]
fn subscribers_that_never_read_hold_no_one_back() {
    let [agent] = cluster(&SMALL_RETENTION);
    let _silent = (reader(&agent), agent.events("/v1/topics/t", &[]));
    let mut subscriber = agent.subscribe(&["t", "--count", "2600"]);
    let input = lines(0..2600, 4096);
    run_with_input(&mut agent.command(&["pub", "t"]), &input).output();
    assert!(subscriber.finish().output() == input);
    assert!(agent.metric("client_buffer_bytes") < 1 << 20);
}

#[test]
fn a_clean_exit_hands_its_messages_over_first() {
    let [mut a, b] = cluster(&[]);
    let mut subscriber = b.subscribe(&["t", "--count", "2000"]);
    let input = lines(0..2000, 1000);
    run_with_input(&mut a.command(&["pub", "t"]), &input).output();
    a.process.signal(Signal::TERM);
    a.process.finish().output();
    assert!(subscriber.finish().output() == input);
}

#[test]
fn leaving_reports_the_messages_that_no_neighbour_holds() {
    let [mut a, b] = cluster(&[]);
    b.process.signal(Signal::STOP);
    run_with_input(&mut a.command(&["pub", "t"]), "1\n2\n3\n").output();
    a.run(&["leave"]).assert_fails(1, &["3 of its messages"]);
    a.process.finish().assert_fails(1, &["3 "]);
}
