//! Topics over HTTP.

use std::io::Write;
use std::net::TcpStream;

use serde_json::json;

use crate::harness::{Events, cluster, run_with_input};

fn payload(events: &mut Events) -> String {
    let (name, message) = events.next();
    assert_eq!(name, "message", "{message}");
    message["payload"].as_str().unwrap().to_owned()
}

#[test]
fn a_message_keeps_its_id_and_its_bytes() {
    let [a, b] = cluster(&[]);
    let mut events = b.events("/v1/topics/orders%2F*", &[]);
    let id = &a.post("/v1/topics/orders/new", "a\r\n\ndata: b").json()["id"];
    let expected =
        json!({"id": id, "topic": "orders/new", "origin": "n0", "payload": "a\r\n\ndata: b"});
    assert_eq!(events.next(), ("message".into(), expected));
    a.post("/v1/topics/orders/%FF", b"\xff\0");
    let (_, binary) = events.next();
    assert_eq!((binary.get("payload"), &binary["payload_base64"]), (None, &json!("/wA=")));
    assert_eq!(binary["topic_base64"], "b3JkZXJzL/8=");
}

#[test]
fn a_stream_resumes_without_loss_or_repeats() {
    let [agent] = cluster(&[]);
    agent.post("/v1/topics/t", "before");
    let mut events = agent.events("/v1/topics/t", &[]);
    // Even before its first message, a stream sends an id to resume from.
    assert_eq!(events.block(), None);
    agent.post("/v1/topics/t?lines=true", "0\n1\n2\n3\n4");
    for number in 0..8 {
        agent.post("/v1/topics/t", (number + 5).to_string());
        agent.post("/v1/topics/other", "x");
        // This connection is dropped before its first event.
        events = agent.events("/v1/topics/t", &[&format!("Last-Event-ID: {}", events.last_id)]);
        assert_eq!(events.block(), None);
        events = agent.events("/v1/topics/t", &[&format!("Last-Event-ID: {}", events.last_id)]);
        assert_eq!(payload(&mut events), number.to_string());
    }
}

#[test]
fn an_evicted_or_foreign_id_gives_a_gap_first() {
    let [a, b] = cluster(&["--retention-bytes", "1MiB", "--max-message", "64KiB"]);
    let ids = [&a, &b].map(|agent| {
        let mut events = agent.events("/v1/topics/t", &[]);
        events.block();
        events.last_id
    });
    let flood = format!("{}\n", "x".repeat(50_000)).repeat(50);
    run_with_input(&mut a.command(&["pub", "flood"]), flood).output();
    for id in [&ids[0], &ids[1], "nonsense"] {
        let mut events = a.events("/v1/topics/t", &[&format!("Last-Event-ID: {id}")]);
        assert_eq!(events.next().0, "gap", "after {id}");
        // Resuming from the gap event's id does not report the same gap again.
        events = a.events("/v1/topics/t", &[&format!("Last-Event-ID: {}", events.last_id)]);
        a.post("/v1/topics/t", id);
        while payload(&mut events) != id {}
    }
}

#[test]
fn lines_before_an_oversized_one_are_published_and_counted() {
    let [agent] = cluster(&["--max-message", "1KiB"]);
    let answer = agent.post("/v1/topics/t?lines=true", format!("a\n\n{}\nb\n", "x".repeat(1025)));
    answer.assert_fails(413, "1024");
    assert_eq!(answer.json()["published"], 2);
    assert_eq!(agent.status()["counters"]["published"], 2);
}

#[test]
fn errors_are_json_with_a_fitting_status() {
    let [agent] = cluster(&[]);
    agent.get("/v2/status").assert_fails(404, "route");
    agent.post("/v1/status", "").assert_fails(405, "method");
    agent.post("/v1/topics/t?confrim=5s", "x").assert_fails(400, "confirm");
    agent.post("/v1/topics/t?confirm=5", "x").assert_fails(400, "unit");
    agent.post("/v1/topics/t?confirm=1y", "x").assert_fails(400, "10m");
    assert_eq!(agent.status()["counters"]["published"], 0);
}

#[test]
fn a_change_with_a_condition_or_a_range_is_refused() {
    let [agent] = cluster(&[]);
    agent.request("PUT", "/v1/kv/k", &[], b"old");
    let date = "If-Unmodified-Since: Thu, 01 Jan 1970 00:00:00 GMT";
    for header in ["If-Match: \"a\"", "If-None-Match: *", date, "Content-Range: bytes 0-2/9"] {
        for (method, path) in [
            ("PUT", "/v1/kv/k"),
            ("DELETE", "/v1/kv/k"),
            ("POST", "/v1/topics/t"),
            ("PUT", "/v1/tags/role"),
            ("DELETE", "/v1/tags/role"),
            ("POST", "/v1/keys/install"),
            ("POST", "/v1/leave"),
        ] {
            let name = header.split(':').next().unwrap();
            agent.request(method, path, &[header], b"new").assert_fails(400, name);
        }
        assert_eq!(agent.request("GET", "/v1/kv/k", &[header], b"").text(), "old");
    }
    // The reason arrives even if the body is more than the sockets hold.
    agent.request("PUT", "/v1/kv/k", &["If-Match: *"], &vec![0; 16 << 20]).assert_fails(400, "If");
    assert_eq!(agent.status()["counters"]["published"], 0);
    assert_eq!(agent.get("/v1/members").json()[0]["tags"], json!({}));
}

#[test]
fn only_the_chunked_transfer_coding_is_taken() {
    let [agent] = cluster(&[]);
    let put = |codings: &str| {
        let mut stream = TcpStream::connect(agent.http).unwrap();
        let head = format!("PUT /v1/kv/k HTTP/1.1\r\nconnection: close\r\n{codings}\r\n\r\n");
        stream.write_all((head + "1\r\nv\r\n0\r\n\r\n").as_bytes()).unwrap();
        std::io::read_to_string(stream).unwrap()
    };
    for codings in [
        "transfer-encoding: gzip, chunked",
        "transfer-encoding: chunked, chunked",
        "transfer-encoding: gzip\r\ntransfer-encoding: chunked",
    ] {
        let answer = put(codings);
        assert!(answer.contains(" 501 ") && answer.contains("Transfer-Encoding"), "{answer}");
    }
    assert_eq!(agent.get("/v1/kv/k").status, 404);
    assert!(put("transfer-encoding: Chunked").contains(" 204 "));
}

#[test]
fn a_compressed_body_is_opaque_bytes_and_has_no_lines() {
    let [agent] = cluster(&[]);
    let (lines, gzip) = ("/v1/topics/t?lines=true", b"\x1f\x8b\x08\0\n\xff");
    let refusal = agent.request("POST", lines, &["Content-Encoding: br"], b"a\nb");
    refusal.assert_fails(415, "Content-Encoding");
    assert_eq!(refusal.json()["published"], 0);
    agent.post(lines, gzip).assert_fails(415, "gzip");
    assert_eq!(agent.status()["counters"]["published"], 0);

    let mut events = agent.events("/v1/topics/t", &[]);
    agent.request("POST", "/v1/topics/t", &["Content-Encoding: gzip"], gzip);
    assert_eq!(events.next().1["payload_base64"], "H4sIAAr/");
    let plain = [b"a\n", &gzip[..]].concat();
    let answer = agent.request("POST", lines, &["Content-Encoding: Identity"], &plain);
    assert_eq!(answer.json()["published"], 3);
}
