//! A process that runs nodes goes on, and obeys signals, whatever becomes of its output.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Stdio;

use rustix::process::Signal;
use serde_json::Value;

use crate::harness::{Agent, DEADLINE, Process, agent_command, rumorwire, wait_until};

/// An output that takes nothing more, and its reading end. A socket, as journald's is.
fn full_output() -> (UnixStream, UnixStream) {
    let (mut output, reader) = UnixStream::pair().unwrap();
    output.set_nonblocking(true).unwrap();
    while output.write(&[b'\n'; 1024]).is_ok() {}
    output.set_nonblocking(false).unwrap();
    reader.set_read_timeout(Some(DEADLINE)).unwrap();
    (output, reader)
}

fn stdio(output: &UnixStream) -> Stdio {
    OwnedFd::from(output.try_clone().unwrap()).into()
}

fn agent_logging_to(log: UnixStream, flags: &[&str]) -> Agent {
    let mut command = agent_command("a", flags);
    Agent::once_listening(Process::spawn_with(&mut command, Stdio::piped(), stdio(&log)))
}

/// Makes an agent at `--log-level debug` log, with clients whose connections are reset.
fn log_until_lines_are_dropped(agent: &Agent) {
    wait_until("lines are dropped", || {
        (0..500).for_each(|_| reset(agent.resp));
        agent.metric("log_lines_dropped_total") > 0
    });
}

fn reset(port: SocketAddr) {
    let mut client = TcpStream::connect(port).unwrap();
    client.set_read_timeout(Some(DEADLINE)).unwrap();
    client.write_all(b"PING\r\n").unwrap();
    // Closing with the rest of the reply unread resets the connection.
    client.read_exact(&mut [0]).expect("the agent should answer");
}

#[test]
fn an_agent_whose_log_is_not_read_serves_counts_and_leaves() {
    let (log, _unread) = full_output();
    let mut agent = agent_logging_to(log, &["--log-level", "debug"]);
    log_until_lines_are_dropped(&agent);
    assert!(agent.status()["counters"]["log_lines_dropped"].as_u64().unwrap() > 0);
    assert!(agent.run(&["status"]).output().contains("lines dropped"));

    let peer = Agent::start("b", &["--join", &agent.peer]);
    peer.wait_for_member("a", "alive");
    agent.process.signal(Signal::TERM);
    assert_eq!(agent.process.finish().code, Some(0));
    peer.wait_for_member("a", "left");
}

#[test]
fn a_log_that_flows_again_says_how_many_lines_it_lost() {
    for is_nonblocking in [false, true] {
        let (log, reader) = full_output();
        log.set_nonblocking(is_nonblocking).unwrap();
        let agent = agent_logging_to(log, &["--log-level", "debug", "--log-format", "json"]);
        log_until_lines_are_dropped(&agent);

        let lines = BufReader::new(reader).lines().map(Result::unwrap);
        let mut lines = lines.filter(|line| !line.is_empty()).map(|line| line.parse::<Value>());
        let mut reported = 0;
        while reported < agent.metric("log_lines_dropped_total") {
            reported += lines.find_map(|line| line.unwrap()["lines"].as_u64()).unwrap();
        }
        assert_eq!(reported, agent.metric("log_lines_dropped_total"));
        agent.process.signal(Signal::TERM);
        assert!(lines.any(|line| line.unwrap()["message"] == "member left"));
    }
}

#[test]
fn an_agent_whose_log_is_closed_counts_its_lines() {
    let (log, _) = UnixStream::pair().unwrap();
    let mut agent = agent_logging_to(log, &[]);
    wait_until("a line is counted", || agent.metric("log_lines_dropped_total") > 0);
    agent.process.signal(Signal::TERM);
    assert_eq!(agent.process.finish().code, Some(0));
}

#[test]
fn an_agent_that_cannot_start_exits_although_no_one_reads_why() {
    let (log, _unread) = full_output();
    let cases: [(&[&str], _); 3] = [
        (&["--config", "/dev/null/agent.toml"], 2),
        (&["--data-dir", "/dev/null/data"], 1),
        (&["--data-dir", "/dev/null/data", "--log-format", "json"], 1),
    ];
    let started = cases.map(|(flags, code)| {
        (Process::spawn_with(&mut agent_command("a", flags), Stdio::null(), stdio(&log)), code)
    });
    for (mut process, code) in started {
        assert_eq!(process.finish().code, Some(code));
    }
}

#[test]
fn an_agent_whose_standard_output_is_not_read_leaves() {
    let (seed, (output, _unread)) = (Agent::start("seed", &[]), full_output());
    let mut command = agent_command("a", &["--join", &seed.peer]);
    let mut process = Process::spawn_with(&mut command, stdio(&output), Stdio::piped());
    seed.wait_for_member("a", "alive");
    process.signal(Signal::TERM);
    assert_eq!(process.finish().code, Some(0));
    seed.wait_for_member("a", "left");
}

#[cfg(target_os = "linux")]
#[test]
fn a_demo_whose_output_is_not_read_obeys_a_signal() {
    let (output, _unread) = full_output();
    let mut demo = Process::spawn_with(&mut rumorwire(&["demo"]), stdio(&output), stdio(&output));
    wait_until("the demo handles SIGTERM", || demo.handles(Signal::TERM));
    demo.signal(Signal::TERM);
    assert_eq!(demo.finish().code, Some(0));
}
