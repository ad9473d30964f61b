//! The habits of a Unix tool, and the demo.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use rustix::process::Signal;

use crate::harness::{Agent, Process, cluster, rumorwire, run};

#[test]
fn the_demo_shows_a_node_fall_behind_and_catch_up() {
    let output = run(&mut rumorwire(&["demo", "--nodes", "3", "--seconds", "2"])).output();
    for phrase in ["Dashboard: http://127.0.0.1:", "Cutting off node-3", "node-3 caught up"] {
        assert!(output.contains(phrase), "{output}");
    }
    assert!(!output.contains("back, 0 messages behind"), "{output}");
}

#[test]
fn the_demo_can_be_attached_to_as_it_says_and_ends_at_ctrl_c() {
    let mut demo = Process::spawn(&mut rumorwire(&["demo", "--nodes", "2"]));
    demo.wait_for_output("redis-cli");
    let output = String::from_utf8(demo.stdout()).unwrap();
    let line = output.lines().find_map(|line| line.trim().strip_prefix("rumorwire sub ")).unwrap();
    let words: Vec<&str> = line.split(' ').map(|word| word.trim_matches('\'')).collect();
    assert!(run(rumorwire(&["sub", "--count", "1"]).args(words)).output().starts_with("tick "));
    demo.wait_for_output("Cutting off");
    demo.signal(Signal::INT);
    demo.finish().output();
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let [agent] = cluster(&[]);
    let mut command = agent.command(&["sub", "t"]);
    let mut subscriber = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    drop(subscriber.stdout.take());
    let mut log = BufReader::new(subscriber.stderr.take().unwrap()).lines().map(Result::unwrap);
    assert_eq!(log.next().unwrap(), "subscribed");
    agent.run(&["pub", "t", "x"]).output();
    assert_eq!(log.next(), None);
    assert!(subscriber.wait().unwrap().success());
}

#[test]
fn an_agent_exits_cleanly_on_either_signal_and_its_subscribers_are_told() {
    for signal in [Signal::INT, Signal::TERM] {
        let mut agent = Agent::start("a", &[]);
        let mut subscriber = agent.subscribe(&["t"]);
        agent.process.signal(signal);
        agent.process.finish().output();
        subscriber.finish().assert_fails(1, &["the agent has stopped"]);
    }
}

#[test]
fn a_port_that_is_off_is_null_in_the_first_line() {
    let agent = Process::spawn(&mut crate::harness::agent_command("a", &["--resp", "off"]));
    agent.wait_for_output(r#""resp":null,"http":"127.0.0.1:"#);
}

#[test]
fn status_is_a_table_or_json() {
    let [a, _b] = cluster(&[]);
    assert!(a.run(&["status"]).output().contains("\nneighbors  n1\n"));
    assert!(a.run(&["status", "--json"]).output().contains(r#""joined":true,"neighbors":["n1"]"#));
}

#[test]
fn every_command_has_an_example_and_a_completion() {
    let help = run(&mut rumorwire(&["--help"])).output();
    let completions = run(&mut rumorwire(&["completions", "bash"])).output();
    let listed =
        help.split("Commands:\n").nth(1).unwrap().lines().take_while(|line| !line.is_empty());
    let commands: Vec<&str> = listed.filter_map(|line| line[2..].split(' ').next()).collect();
    assert!(commands.contains(&"agent"));
    for command in commands.into_iter().filter(|command| !["", "help"].contains(command)) {
        assert!(
            run(&mut rumorwire(&[command, "--help"])).output().contains("Example"),
            "{command}"
        );
        assert!(completions.contains(&format!("rumorwire,{command})")), "{command}");
    }
}

#[test]
fn wrong_usage_exits_2() {
    for args in [&[][..], &["pub"], &["sub", ""], &["status", "--agent", "a:b"], &["tag", "x"]] {
        assert_eq!(run(&mut rumorwire(args)).code, Some(2), "{args:?}");
    }
}
