//! `query` and `answer`, and the same over HTTP.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Agent, Process, cluster, run_with_input, wait_until};

fn answer(agent: &Agent, name: &str, script: &str) -> Process {
    let process = Process::spawn(&mut agent.command(&["answer", name, "--", "sh", "-c", script]));
    process.wait_for_log("answering");
    process
}

fn sorted_lines(output: &[u8]) -> Vec<String> {
    let mut lines = Vec::from_iter(String::from_utf8_lossy(output).lines().map(String::from));
    lines.sort();
    lines
}

#[test]
fn a_query_prints_each_answer_and_no_shell_reads_its_payload() {
    let [a, b, c] = cluster(&["--tag", "role=web"]);
    c.run(&["tag", "role=db"]).output();
    a.run(&["query", "echo"]).assert_fails(1, &["no one answers `echo`"]);
    let script = r#"echo "$RUMORWIRE_QUERY for $RUMORWIRE_ORIGIN"; cat"#;
    let _responders = [&a, &b, &c].map(|agent| answer(agent, "echo", script));

    let output =
        c.run(&["query", "echo", "$(exit 1); `x`", "--tag", "role=web", "--within", "1m"]).output();
    let expected =
        ["n0: $(exit 1); `x`", "n0: echo for n2", "n1: $(exit 1); `x`", "n1: echo for n2"];
    assert_eq!(sorted_lines(output.as_bytes()), expected);
    let output = a.run(&["query", "echo", "--tag", "role=db", "--json", "--within", "1m"]).output();
    assert_eq!(output, "{\"from\":\"n2\",\"payload\":\"echo for n0\\n\"}\n");

    let bytes = Vec::from_iter((0..3_000_000).map(|it| (it % 251) as u8));
    let mut ask = a.command(&["query", "echo", "-", "--one", "--tag", "role=db", "--within", "1m"]);
    assert!(run_with_input(&mut ask, &bytes).stdout == [b"echo for n0\n", &bytes[..]].concat());
}

#[test]
fn a_handler_that_fails_hangs_or_writes_too_much_is_its_responders_error() {
    let [a, b] = cluster(&["--max-message", "1MiB"]);
    let _good = answer(&a, "q", "echo fine");
    let script = r#"case $(cat) in
        fail) echo "no disk" >&2; exit 3 ;;
        hang) sleep 600 ;;
        flood) yes ;;
        open) sleep 8 & echo cut ;;
        daemon) sleep 2 >/dev/null & (sleep 0.5; echo started) & ;;
    esac"#;
    let _bad = answer(&b, "q", script);
    for (payload, within, cause) in [
        ("fail", "1m", "exited with status 3: no disk"),
        ("hang", "5s", "had not finished after"),
        ("open", "5s", "keeps its output open"),
        ("flood", "1m", "wrote more than 1048576 bytes"),
    ] {
        let done = a.run(&["query", "q", payload, "--json", "--within", within]);
        done.assert_fails(1, &[cause, "1 answered; failed: n1"]);
        let line: Value = serde_json::from_str(&sorted_lines(&done.stdout)[1]).unwrap();
        assert!(line["from"] == "n1" && line["error"].as_str().unwrap().contains(cause), "{line}");
    }
    let output = a.run(&["query", "q", "daemon", "--within", "1m"]).output();
    assert_eq!(sorted_lines(output.as_bytes()), ["n0: fine", "n1: started"]);
    a.run(&["answer", "q", "--", "echo a | cat"]).assert_fails(2, &["not an executable", "sh -c"]);
}

#[test]
fn a_query_that_waited_for_a_frozen_process_is_not_run_after_its_deadline() {
    let [a, b] = cluster(&[]);
    let responder = answer(&b, "q", r#"echo "ran $(cat)" >&2"#);
    for frozen in [&responder, &b.process] {
        a.run(&["query", "q", "early", "--within", "1m"]).output();
        frozen.signal(Signal::STOP);
        a.run(&["query", "q", "late", "--within", "500ms"]).assert_fails(1, &["stayed silent: n1"]);
        frozen.signal(Signal::CONT);
    }
    wait_until("it answers again", || a.run(&["query", "q", "last"]).code == Some(0));
    responder.wait_for_log("ran last");
    assert!(!responder.log().contains("ran late"));
}

#[test]
fn a_responder_finishes_its_run_on_sigterm_and_outlasts_its_agent() {
    let [a, mut b] = cluster(&[]);
    let mut responder = answer(&b, "q", "echo begun >&2; sleep 1; echo done");
    let http = b.http.to_string();
    b.run(&["leave"]).output();
    b.process.finish();
    let _b = Agent::start("n1", &["--join", &a.peer, "--http", &http]);
    wait_until("it answers again", || responder.log().matches("answering").count() == 2);

    let mut query = Process::spawn(&mut a.command(&["query", "q", "--within", "1m"]));
    responder.wait_for_log("begun");
    responder.signal(Signal::TERM);
    assert_eq!((query.finish().output(), responder.finish().code), ("n1: done\n".into(), Some(0)));
}

#[test]
fn http_clients_ask_and_answer() {
    let [a, b] = cluster(&[]);
    a.post("/v1/queries/q", "").assert_fails(404, "no one answers");
    a.post("/v1/queries/q?within=0s", "").assert_fails(400, "above 0");
    let mut queries = b.events("/v1/queries/q?concurrency=2", &[]);
    assert_eq!(queries.next().0, "answering");

    let [mut first, mut second] =
        [b"\xff", b"2"].map(|payload| a.post("/v1/queries/q?within=1m", payload).into_events());
    let [one, two] = [queries.next().1, queries.next().1];
    assert_eq!([&one["payload_base64"], &two["payload"], &two["from"]], ["/w==", "2", "n0"]);
    let path = format!("/v1/answers/{}", two["id"].as_str().unwrap());
    assert_eq!(b.post(&path, "two").status, 204);
    b.post(&path, "again").assert_fails(404, "no open query");
    assert_eq!(second.next(), ("answer".into(), json!({"from": "n1", "payload": "two"})));
    assert_eq!(second.next(), ("done".into(), json!({"silent": [], "skipped": []})));

    drop(queries);
    assert!(first.next().1["error"].as_str().unwrap().contains("without an answer"));
}
