//! The handlers of `sub`, `members --watch` and `kv watch`, and the commands on members.

use rustix::process::Signal;
use serde_json::Value;

use crate::harness::{Agent, Process, cluster, run_with_input, wait_until};

#[test]
fn sub_runs_its_handler_for_each_message_in_turn() {
    let [a, b] = cluster(&[]);
    let script = r#"p=$(cat); printf '%s' "$RUMORWIRE_TOPIC $RUMORWIRE_ORIGIN $p"; echo
        case $p in fail) exit 1 ;; hang) sleep 600 ;; esac"#;
    let mut sub = b.subscribe(&["t*", "--count", "4", "--timeout", "2s", "--", "sh", "-c", script]);
    run_with_input(&mut a.command(&["pub", "t;$(x)"]), "one\nfail\nhang\n").output();
    a.post("/v1/topics/t%00", "four");
    let done = sub.finish();
    done.assert_fails(1, &["exited with status 1", "had not finished", "failed for 2 of 4"]);
    let expected = "t;$(x) n0 one\nt;$(x) n0 fail\nt;$(x) n0 hang\nt\\0 n0 four\n";
    assert_eq!(String::from_utf8_lossy(&done.stdout), expected);
}

#[test]
fn a_resuming_handler_that_is_stopped_runs_each_message_once() {
    let ([agent], folder) = (cluster(&[]), tempfile::tempdir().unwrap());
    let cursor = folder.path().join("cursor");
    let args =
        ["t", "--resume", cursor.to_str().unwrap(), "--", "sh", "-c", "cat; sleep 0.05; echo"];
    let mut first = agent.subscribe(&args);
    let lines = String::from_iter((0..40).map(|number| format!("{number}\n")));
    run_with_input(&mut agent.command(&["pub", "t"]), &lines).output();
    first.wait_for_output("3");
    first.signal(Signal::TERM);
    let before = first.finish().output();
    let second = agent.subscribe(&args);
    wait_until("the rest", || before.len() + second.stdout().len() >= lines.len());
    assert_eq!(before + &String::from_utf8_lossy(&second.stdout()), lines);
}

#[test]
fn changes_during_a_run_are_folded_into_the_next_and_a_failed_run_is_repeated() {
    let ([agent], folder) = (cluster(&[]), tempfile::tempdir().unwrap());
    let script = "cat; until [ -e go ]; do sleep 0.02; done; echo >>runs; [ $(wc -l <runs) != 2 ]";
    let mut command = agent.command(&["kv", "watch", "k", "--", "sh", "-c", script]);
    let watch = Process::spawn(command.current_dir(&folder));
    watch.wait_for_output("[]\n");
    for number in 0..20 {
        agent.run(&["kv", "set", "k", &number.to_string(), "--ttl", "1h"]).output();
    }
    std::fs::write(folder.path().join("go"), "").unwrap();
    let state = "[{\"key\":\"k\",\"value\":\"19\"}]\n";
    watch.wait_for_output(&state.repeat(2));
    assert_eq!(String::from_utf8_lossy(&watch.stdout()), format!("[]\n{state}{state}"));
    watch.wait_for_log("exited with status 1; trying again");
}

#[test]
fn members_are_joined_selected_watched_and_forgotten() {
    let [a, b] = cluster(&["--tag", "role=web"]);
    let c = Agent::start("c", &["--tag", "role=db"]);
    let handler = Process::spawn(&mut a.command(&["members", "--watch", "--", "cat"]));
    let alive = Process::spawn(
        &mut a.command(&["members", "--watch", "--status", "alive", "--tag", "role=db"]),
    );
    let names = |list: &str| {
        let members: Vec<Value> = serde_json::from_str(list).unwrap_or_default();
        Vec::from_iter(members.iter().map(|it| it["name"].as_str().unwrap().to_owned()))
    };
    let last_run =
        || names(String::from_utf8_lossy(&handler.stdout()).lines().last().unwrap_or(""));
    let select = |flags: &[&str]| names(&b.run(&[&["members", "--json"], flags].concat()).output());

    c.run(&["join", &c.peer]).assert_fails(1, &["own address"]);
    c.run(&["join", "a b"]).assert_fails(1, &["not HOST or HOST:PORT"]);
    assert_eq!(c.run(&["join", &b.peer]).output(), format!("joined n1 at {}\n", b.peer));
    wait_until("the handler has c", || last_run() == ["c", "n0", "n1"]);
    alive.wait_for_output("alive");
    assert_eq!(select(&["--tag", "role=web"]), ["n0", "n1"]);
    a.run(&["forget", "c"]).assert_fails(1, &["`c` is alive"]);

    drop(c);
    [&a, &b].iter().for_each(|agent| agent.wait_for_member("c", "failed"));
    assert_eq!(select(&["--status", "failed,left"]), ["c"]);
    wait_until("c drops out", || String::from_utf8_lossy(&alive.stdout()).lines().count() == 2);
    b.run(&["forget", "c"]).output();
    wait_until("the handler lacks c", || last_run() == ["n0", "n1"]);
    a.run(&["forget", "c"]).assert_fails(1, &["no member is named `c`"]);
    a.run(&["members", "--", "cat"]).assert_fails(2, &["needs --watch"]);
}
