//! Clients that close their sending half, and then wait for the answer.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use tempfile::tempdir;

use crate::harness::{Agent, DEADLINE, Redis, cluster, wait_until};

/// More than the sockets hold, so that the agent is still writing when it reads the close.
const LONG: usize = 3 << 20;

enum Client {
    Plain,
    Tls { config: Arc<ClientConfig>, sends_close_notify: bool },
}

impl Client {
    /// Sends the request, closes the sending half, and returns all that comes back.
    fn ask(&self, agent: SocketAddr, request: &str) -> String {
        let (mut tcp, mut answer) = (TcpStream::connect(agent).unwrap(), Vec::new());
        tcp.set_read_timeout(Some(DEADLINE)).unwrap();
        if let Self::Tls { config, sends_close_notify } = self {
            let session = ClientConnection::new(config.clone(), agent.ip().into()).unwrap();
            let mut tls = StreamOwned::new(session, tcp);
            tls.write_all(request.as_bytes()).unwrap();
            if *sends_close_notify {
                tls.conn.send_close_notify();
            }
            tls.flush().unwrap();
            tls.sock.shutdown(Shutdown::Write).unwrap();
            _ = tls.read_to_end(&mut answer);
        } else {
            tcp.write_all(request.as_bytes()).unwrap();
            tcp.shutdown(Shutdown::Write).unwrap();
            _ = tcp.read_to_end(&mut answer);
        }
        String::from_utf8(answer).unwrap()
    }
}

/// Each agent has a disk, so that a write is still under way when the close arrives.
fn with_each_client(check: impl Fn(&Agent, &Client)) {
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let mut roots = RootCertStore::empty();
    roots.add(made.cert.der().clone()).unwrap();
    #[expect(deprecated, reason = "ring is the provider that the agent is built with")]
    let provider = rustls::crypto::ring::default_provider();
    let config = ClientConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    let tls =
        |sends_close_notify| Client::Tls { config: config.clone().into(), sends_close_notify };
    for client in [Client::Plain, tls(true), tls(false)] {
        let directory = tempdir().unwrap();
        let [data, pem] = ["data", "pem"].map(|it| format!("{}/{it}", directory.path().display()));
        std::fs::write(&pem, made.cert.pem() + &made.signing_key.serialize_pem()).unwrap();
        let flags = ["--data-dir", &data, "--tls-cert", &pem, "--tls-key", &pem];
        let flags = if matches!(client, Client::Plain) { &flags[..2] } else { &flags };
        check(&Agent::start("a", flags), &client);
    }
}

#[test]
fn a_whole_http_request_is_answered_and_one_cut_short_stores_nothing() {
    with_each_client(|agent, client| {
        let ask = |request: &str| client.ask(agent.http, request);
        for value in (0..20).map(|number| number.to_string()).chain(["x".repeat(LONG)]) {
            let length = value.len();
            let put = format!("PUT /v1/kv/k HTTP/1.1\r\ncontent-length: {length}\r\n\r\n{value}");
            assert!(ask(&put).starts_with("HTTP/1.1 204"));
            assert!(ask("GET /v1/kv/k HTTP/1.1\r\n\r\n").ends_with(&format!("\r\n{value}")));
        }
        for rest in ["content-length: 2\r\n\r\nv", "transfer-encoding: chunked\r\n\r\n1\r\nv\r\n"] {
            assert!(ask(&format!("PUT /v1/kv/cut HTTP/1.1\r\n{rest}")).starts_with("HTTP/1.1 400"));
        }
        ask("PUT /v1/kv/cut HTTP/1.1\r\n");
        // The head of an event stream, without the stream, leaves the connection in use.
        let two = "HEAD /v1/topics/t HTTP/1.1\r\n\r\nGET /v1/kv/cut HTTP/1.1\r\n\r\n";
        assert!(ask(two).contains("HTTP/1.1 404"));
    });
}

#[test]
fn a_whole_redis_command_is_answered_and_one_cut_short_stores_nothing() {
    with_each_client(|agent, client| {
        let ask = |request: &str| client.ask(agent.resp, request);
        let value = "x".repeat(LONG);
        assert_eq!(ask(&Redis::encode(&["SET", "k", &value])), "+OK\r\n");
        assert!(ask("GET k\r\n").ends_with(&format!("{value}\r\n")));
        assert_eq!(ask("SET cut 1"), "");
        assert_eq!(ask("EXISTS cut\r\n"), ":0\r\n");
    });
}

#[test]
fn an_event_stream_ends_with_its_client_and_not_at_the_next_keepalive() {
    let [agent] = cluster(&[]);
    let paths = ["/v1/topics/t", "/v1/kv?watch=true", "/v1/members?watch=true"];
    let mut streams = paths.map(|path| agent.events(path, &[]));
    // Reads what has arrived, as closing a socket with unread bytes would reset the connection.
    streams[0].block();
    streams[1..].iter_mut().for_each(|stream| drop(stream.next()));
    let closed = Instant::now();
    drop(streams);
    wait_until("only the asking client is left", || agent.status()["clients"] == 1);
    assert!(closed.elapsed() < Duration::from_secs(10));
}
