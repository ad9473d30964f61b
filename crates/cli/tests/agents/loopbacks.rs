//! Clients resolve `localhost` to 127.0.0.1 or to ::1. `faults/run` has the cases that need a fixed
//! port or a host without IPv6.

use std::net::{Ipv6Addr, SocketAddr, TcpListener};

use crate::harness::{Agent, Redis, Response};

#[test]
fn a_bare_port_and_localhost_answer_on_both_loopbacks() {
    let agent = Agent::start("a", &["--resp", "0", "--http", "localhost:0"]);
    assert_eq!([agent.resp, agent.http].map(|at| at.ip().to_string()), ["127.0.0.1"; 2]);
    assert_eq!(agent.redis().call("SET k v"), "+OK");
    if TcpListener::bind((Ipv6Addr::LOCALHOST, 0)).is_err() {
        return;
    }
    let [resp, http] =
        [agent.resp, agent.http].map(|at| SocketAddr::from((Ipv6Addr::LOCALHOST, at.port())));
    assert_eq!(Redis::connect(resp).call("GET k"), "v");
    for (host, status) in [("localhost", 200), ("[::1]", 200), ("rebound.example", 403)] {
        let host = format!("host: {host}:{}", http.port());
        assert_eq!(Response::fetch(http, "GET", "/v1/kv/k", &[&host], b"").status, status);
    }
}
