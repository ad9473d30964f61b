//! `sim` and `plan`, as a user runs them.

use std::fs;
use std::path::Path;

use serde_json::Value;

use crate::harness::{Finished, rumorwire, run};

fn run_in(dir: &Path, line: &str) -> Finished {
    run(rumorwire(&line.split(' ').collect::<Vec<_>>()).current_dir(dir))
}

fn json(finished: &Finished) -> Value {
    serde_json::from_str(&finished.output()).unwrap()
}

#[test]
fn a_seed_fixes_the_json_and_it_has_every_field() {
    let dir = tempfile::tempdir().unwrap();
    let with_seed = |seed| run_in(dir.path(), &format!("sim run --nodes 50 --json --seed {seed}"));
    assert_eq!(with_seed(7).output(), with_seed(7).output());
    let (report, other) = (json(&with_seed(7)), json(&with_seed(8)));
    assert_ne!(report["latency_ms"], other["latency_ms"]);
    let fields = "reliability complete rmr ldh payload_messages control_messages bytes t_last \
        sent_per_node/mean sent_per_node/max latency_ms/p50 latency_ms/p99 latency_ms/max \
        overlay/connected overlay/symmetric overlay/clustering overlay/avg_path overlay/dead_links \
        overlay/in_degree/min overlay/in_degree/mean overlay/in_degree/max violations \
        cross_zone_share crossings subscribers bystander_share";
    for field in fields.split_whitespace() {
        assert!(report.pointer(&format!("/{field}")).is_some(), "{field}");
    }
}

#[test]
fn a_file_schedules_events_and_flags_win_over_it() {
    let dir = tempfile::tempdir().unwrap();
    let text = "nodes = 500\nloss = 0.01\n[set]\nactive = 4\n[[event]]\nat = '1s'\ncrash = 0.25\n";
    fs::write(dir.path().join("s.toml"), text).unwrap();
    let report = json(&run_in(dir.path(), "sim run s.toml --nodes 40 --json --html r.html"));
    assert_eq!(
        (&report["live_nodes"], &report["overlay"]["in_degree"]["max"]),
        (&30.into(), &4.into())
    );
    assert!(fs::read_to_string(dir.path().join("r.html")).unwrap().contains("\"payloads\":[[0,"));
}

#[test]
fn an_error_in_a_file_names_its_line_and_key() {
    let dir = tempfile::tempdir().unwrap();
    for (text, phrases) in [
        ("seed = 1\nnodse = 5", ["line 2", "did you mean `nodes`"]),
        ("\n\nloss = 7", ["line 3", "`loss`"]),
        ("seed = 1\nlatency = 10ms", ["line 2", "`latency`"]),
        ("nodes = 5\nsenders = 9", ["line 2", "`senders`"]),
        ("nodes = 5\nretention-bytes = \"1KiB\"", ["line 2", "at least 64KiB"]),
        ("nodes = 5\nretention-time = \"10ms\"", ["line 2", "at least 1s"]),
        ("nodes = 5\nprotocol = 'pigeon'", ["line 2", "plumtree"]),
        ("[set]\nactive = 4\nfanout = 3", ["line 3", "`fanout`"]),
        ("[[event]]\ncrash = 1\n[[event]]\nfreeze = 1\nzone = 3", ["line 5", "`zone`"]),
        ("seed = 1\n[[event]]\nunsubscribe = 1", ["line 3", "needs `subscribers`"]),
        ("roster = false\nsubscribers = 3", ["line 2", "`roster` is off"]),
        ("\n[[event]]\nat = '1s'", ["line 2", "exactly one of crash"]),
    ] {
        fs::write(dir.path().join("s.toml"), text).unwrap();
        run_in(dir.path(), "sim run s.toml").assert_fails(2, &phrases);
    }
}

#[test]
fn what_cannot_run_is_refused_with_the_cause() {
    let dir = tempfile::tempdir().unwrap();
    for (line, code, phrase) in [
        ("sim run --crash 1.5", 2, "--crash"),
        ("sim run --latency 80ms..10ms", 2, "shorter time first"),
        ("sim run --bandwidth 100Mb", 2, "80Mbit"),
        ("sim run --nodes 9 --subscribers 10", 2, "--subscribers: there are more"),
        ("sim run --protocol flood --subscribers 10%", 2, "--subscribers: only `plumtree`"),
        ("sim run --subscribers 3 --set repair=off", 2, "a route needs `repair=on`"),
        ("sim run --html r.html", 2, "at most 300 nodes"),
        ("sim run --nodes 10000000 --senders 100000 --messages 100000", 1, "memory"),
        ("sim run --nodes 9 --protocol rumor --set k=1000 --timeout 30s", 1, "never settled"),
        ("sim compare --protocol flood,plumtree --set fanout=2,3", 2, "`fanout`"),
        ("plan --nodes 100 --probability 1", 2, "below 1"),
    ] {
        run_in(dir.path(), line).assert_fails(code, &[phrase]);
    }
}

#[test]
fn zones_and_subscribers_show_only_in_the_runs_that_have_them() {
    let dir = tempfile::tempdir().unwrap();
    let with = |flags| run_in(dir.path(), &format!("sim run --nodes 20 {flags}")).output();
    let plain = with("--seed 1");
    assert!(!plain.contains("zones") && !plain.contains("subscribers"), "{plain}");
    assert!(with("--zones 2 --roster off").contains("zones do not shape the trees"));
    let both = with("--zones 2 --subscribers 25% --html r.html");
    assert!(both.contains("crossings per message") && both.contains("5 at the end"), "{both}");
    assert!(!both.contains("do not shape"), "{both}");
    let page = fs::read_to_string(dir.path().join("r.html")).unwrap();
    assert!(page.contains("\"zone\":1") && page.contains("\"subscriptions\":[[0.0,true]]"));
}

#[test]
fn a_bandwidth_may_be_given_in_bits() {
    let dir = tempfile::tempdir().unwrap();
    let at = |rate| run_in(dir.path(), &format!("sim run --nodes 9 --bandwidth {rate}")).output();
    assert_eq!(at("80kbit"), at("10kB"));
    assert_ne!(at("80kbit"), at("80kB"));
}

#[test]
fn a_setting_without_effect_is_pointed_out() {
    let finished = run(&mut rumorwire(&["sim", "run", "--nodes", "9", "--detector", "heartbeat"]));
    assert!(finished.stderr.contains("--detector has no effect"), "{}", finished.stderr);
}

#[test]
fn a_comparison_writes_a_line_a_run_and_a_page_that_stands_alone() {
    let dir = tempfile::tempdir().unwrap();
    let line = "sim compare --nodes 30 --protocol flood,gossip --set fanout=2,3 --seeds 2";
    assert!(run_in(dir.path(), line).output().contains("reliability"));
    let read = |name| fs::read_to_string(dir.path().join(name)).unwrap();
    let csv = read("compare.csv");
    assert!(csv.starts_with("protocol,fanout,seed,reliability") && csv.contains("\nflood,,2,1,"));
    assert_eq!(csv.lines().count(), 1 + 3 * 2);
    assert!(read("compare.html").contains("<svg") && !read("compare.html").contains("http"));
}

#[test]
fn one_seed_of_the_check_tells_its_story() {
    let story = run(&mut rumorwire(&["sim", "check", "--seed", "5"])).output();
    assert!(story.contains("all faults end") && story.contains("1 of 1 seeds passed"), "{story}");
}

#[test]
fn a_plan_gives_the_fanout_and_a_cleanup_time_of_twice_t_fail() {
    let plan = json(&run(&mut rumorwire(&["plan", "--nodes", "1000", "--json"])));
    assert_eq!(plan["fanout"], 14);
    assert_eq!(plan["t_cleanup_s"].as_f64(), plan["t_fail_s"].as_f64().map(|it| 2.0 * it));
}
