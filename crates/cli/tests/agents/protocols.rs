//! Every row of the protocol catalogue, among real processes.

use crate::harness::{Agent, Process, agent_command, cluster, run, run_with_input, wait_until};

/// Three agents each publish twenty lines, and each must print all sixty once.
fn all_hear_all(words: &str) {
    println!("{words}");
    let mut words = words.split(' ');
    let mut flags =
        vec!["--membership", words.next().unwrap(), "--protocol", words.next().unwrap()];
    flags.extend(["--group", "n0,n1,n2"].into_iter().chain(words.flat_map(|it| ["--set", it])));
    let agents = cluster::<3>(&flags);
    // SCAMP's views are partial, even among three nodes.
    let links = if flags[1] == "scamp" { 1 } else { 2 };
    let is_meshed = |agent: &Agent| agent.status()["neighbors"].as_array().unwrap().len() >= links;
    wait_until("all are linked", || agents.iter().all(is_meshed));

    let mut subscribers = agents.each_ref().map(|agent| agent.subscribe(&["t", "--count", "60"]));
    let mut published = Vec::new();
    for agent in &agents {
        let lines: Vec<_> = (10..30).map(|number| format!("{} {number}", agent.name)).collect();
        run_with_input(&mut agent.command(&["pub", "t"]), lines.join("\n")).output();
        published.extend(lines);
    }
    for subscriber in &mut subscribers {
        assert_eq!(sorted_lines(subscriber), published);
    }
}

fn sorted_lines(subscriber: &mut Process) -> Vec<String> {
    let mut lines: Vec<_> = subscriber.finish().output().lines().map(String::from).collect();
    lines.sort_unstable();
    lines
}

#[test]
fn every_protocol_for_fixed_groups_delivers() {
    for protocol in ["best-effort", "eager-reliable", "chain", "all-ack", "majority-ack"] {
        all_hear_all(&format!("hyparview {protocol}"));
    }
    all_hear_all("hyparview majority-ack f=1");
    for stability in ["none", "acks", "targeted", "piggyback", "piggyback-all"] {
        all_hear_all(&format!("hyparview lazy-reliable stability={stability}"));
    }
}

#[test]
fn every_form_of_plumtree_flooding_and_gossip_delivers() {
    for protocol in [
        "plumtree trees=shared optimize=3",
        "plumtree repair=off",
        "flood",
        "gossip mode=eager",
        "gossip mode=lazy",
        "gossip mode=pull period=50ms rounds=1000",
    ] {
        all_hear_all(&format!("hyparview {protocol}"));
    }
}

#[test]
fn anti_entropy_delivers_in_each_direction_with_each_digest() {
    for direction in ["push", "pull", "push-pull"] {
        for digest in ["ids", "vector", "delta"] {
            all_hear_all(&format!(
                "hyparview anti-entropy period=20ms direction={direction} digest={digest}"
            ));
        }
    }
}

#[test]
fn rumors_deliver_in_each_variant() {
    // The variants without a backup spread a rumor for so long that it cannot miss a node.
    for variant in [
        "direction=push feedback=true stop=counter k=100",
        "direction=pull feedback=false stop=counter k=100",
        "direction=push feedback=false stop=coin k=1 backup=on",
        "direction=pull feedback=true stop=coin k=1 backup=mail",
    ] {
        all_hear_all(&format!("hyparview rumor period=20ms {variant}"));
    }
}

#[test]
fn every_membership_carries_trees_and_gossip() {
    for membership in ["cyclon", "scamp", "full"] {
        all_hear_all(&format!("{membership} plumtree"));
        all_hear_all(&format!("{membership} anti-entropy period=50ms"));
    }
}

#[test]
fn topic_tables_give_each_topic_its_own_promise() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let rules = "[[topic]]\nmatch = 'commands.*'\nprotocol = 'majority-ack'\ngroup = ['a', 'b']\n\
                 [[topic]]\nmatch = 'stats.*'\nprotocol = 'gossip'\nset = { fanout = 2 }\n";
    std::fs::write(&file, rules).unwrap();
    let config = file.path().to_str().unwrap();

    // One node of two is no majority, so only the message on the majority-ack topic waits.
    let a = Agent::start("a", &["--config", config]);
    let mut subscriber = a.subscribe(&["*", "--count", "3"]);
    for topic in ["commands.stop", "stats.load", "news"] {
        a.run(&["pub", topic, topic]).output();
    }
    subscriber.wait_for_output("news");
    let b = Agent::start("b", &["--config", config, "--join", &a.peer]);
    assert_eq!(subscriber.finish().output(), "stats.load\nnews\ncommands.stop\n");
    assert_eq!(b.status()["disagreements"], serde_json::json!([]));
}

#[test]
fn nodes_that_disagree_about_a_protocol_or_a_group_say_so() {
    let a = Agent::start("a", &["--protocol", "chain", "--group", "a,b"]);
    let b = Agent::start("b", &["--protocol", "chain", "--group", "c,b,a", "--join", &a.peer]);
    let c = Agent::start("c", &["--protocol", "gossip", "--join", &a.peer]);
    for (agent, theirs) in
        [(&a, "among a,b,c"), (&a, "gossip"), (&b, "among a,b over"), (&c, "chain")]
    {
        agent.process.wait_for_log(theirs);
        wait_until("the status says so", || agent.run(&["status"]).output().contains(theirs));
    }
}

#[test]
fn settings_that_cannot_work_are_refused_at_start() {
    for (flags, reason) in [
        ("--protocol paxos", "known: plumtree, best-effort"),
        ("--protocol gossip --set fan=3", "fanout"),
        ("--protocol chain", "--group"),
        ("--protocol chain --group b,c", "`a`, is not in the group"),
        ("--protocol majority-ack --group a,b,c,d --set f=2", "fewer than half"),
        ("--membership ring", "only in the simulator"),
        ("--membership full --roster off", "roster"),
    ] {
        let flags: Vec<_> = flags.split(' ').collect();
        run(&mut agent_command("a", &flags)).assert_fails(2, &[reason]);
    }
}

#[test]
fn find_walks_to_a_tag_with_the_roster_off() {
    let agents = cluster::<6>(&["--roster", "off", "--set", "active=3"]);
    agents[4].run(&["tag", "role=db"]).output();
    assert!(agents[1].run(&["find", "role=db", "--within", "30s"]).output().contains("n4"));
    agents[1].run(&["find", "role=cache", "--within", "200ms"]).assert_fails(1, &["role=cache"]);
}
