//! Bad input gets an error that names the cause, and the node goes on.

use std::io::Write;
use std::net::{Shutdown, TcpListener, TcpStream};

use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};

use crate::harness::{Agent, agent_command, cluster, keygen, rumorwire, run, run_with_input};

#[test]
fn a_message_at_the_limit_is_delivered_and_one_byte_more_is_refused() {
    let [small] = cluster(&["--max-message", "100KiB"]);
    let other = Agent::start("other", &["--join", &small.peer, "--max-message", "1KiB"]);
    other.wait_until_joined();
    let mut subscriber = other.subscribe(&["t", "--count", "4"]);
    let (fits, over) = ("a".repeat(102_400), "b".repeat(102_401));

    small.post("/v1/topics/t", &over).assert_fails(413, "102400");
    assert_eq!(small.post("/v1/topics/t", &fits).status, 200);
    small.redis().expect(&format!(
        "PUBLISH t {over} -> -ERR an argument of 102401 bytes is too large...
         PUBLISH t {fits} -> :0"
    ));
    run_with_input(&mut small.command(&["pub", "t"]), format!("{fits}\n{over}\nnever\n"))
        .assert_fails(1, &["after 1 line", "too large", "102400"]);
    small.run(&["pub", "t", "later"]).output();

    assert!(subscriber.finish().output() == format!("{fits}\n{fits}\n{fits}\nlater\n"));
}

#[test]
fn an_absurd_redis_length_is_refused_at_once() {
    let [agent] = cluster(&[]);
    let mut redis = agent.redis();
    redis.send("*3\r\n$7\r\nPUBLISH\r\n$1\r\nt\r\n$999999999999\r\n");
    assert_eq!(redis.reply(), "-ERR Protocol error: invalid bulk length");
    assert_eq!(redis.try_reply(), None);
}

#[test]
fn a_malformed_key_is_named_but_not_shown() {
    let finished = run(agent_command("a", &[]).env("RUMORWIRE_KEY", "not-a-key-at-all"));
    finished.assert_fails(1, &["RUMORWIRE_KEY", "base64"]);
    assert!(!finished.stderr.contains("not-a-key-at-all"));
}

#[test]
fn a_node_with_the_wrong_key_names_the_peer_that_refused_it() {
    let seed = Agent::spawn(agent_command("seed", &[]).env("RUMORWIRE_KEY", keygen()));
    let mut joining = agent_command("stranger", &["--join", &seed.peer]);
    let stranger = Agent::spawn(joining.env("RUMORWIRE_KEY", keygen()));
    crate::harness::wait_until("the log names the peer and the key", || {
        stranger.process.log().lines().any(|line| line.contains(&seed.peer) && line.contains("key"))
    });
    assert_eq!(stranger.status()["joined"], false);
    assert_eq!(seed.status()["neighbors"], serde_json::json!([]));
}

#[test]
fn a_port_in_use_is_named_with_its_flag() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    for flag in ["--bind", "--resp", "--http"] {
        run(&mut agent_command("a", &[flag, &address]))
            .assert_fails(1, &[flag, &address, "in use"]);
    }
}

#[test]
fn a_missing_agent_is_named_with_what_to_do() {
    // Bound but not listening, so that no other test can take the port.
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    socket.bind(&"127.0.0.1:0".parse::<std::net::SocketAddr>().unwrap().into()).unwrap();
    let address = socket.local_addr().unwrap().as_socket().unwrap().to_string();
    for command in [&["status"][..], &["pub", "t", "m"], &["pub", "t"], &["sub", "t"]] {
        run(rumorwire(command).args(["--agent", &address]))
            .assert_fails(1, &["no agent", &address, "rumorwire agent"]);
    }
}

#[test]
fn a_client_command_on_the_wrong_port_says_so() {
    let [agent] = cluster(&[]);
    for port in [agent.resp.to_string(), agent.peer.clone()] {
        run(&mut rumorwire(&["status", "--agent", &port])).assert_fails(1, &["HTTP port"]);
    }
}

#[test]
fn ports_beyond_loopback_need_their_secrets() {
    for (flag, secret) in [("--bind", "key"), ("--resp", "password"), ("--http", "password")] {
        run(&mut agent_command("a", &[flag, "0.0.0.0:0"])).assert_fails(2, &["loopback", secret]);
    }
}

#[test]
fn settings_that_cannot_work_are_refused_at_the_start() {
    for (flags, phrase) in [
        (&["--protocol", "plumtre"][..], "plumtree"),
        (&["--advertise", "0.0.0.0"], "all interfaces"),
        (&["--join", "[fe80::1%eth0]:7460"], "zone"),
        (&["--bind", "[fe80::1%eth0]:7460"], "zone"),
        (&["--set", "nonsense=1"], "nonsense"),
        (&["--retention-bytes", "1MiB"], "four times"),
        (&["--client-buffer-bytes", "1MiB"], "twice"),
        (&["--retention-time", "10"], "unit"),
        (&["--retension-time", "10s"], "--retention-time"),
        (&["--tls-key", "key.pem"], "--tls-cert"),
    ] {
        run(&mut agent_command("a", flags)).assert_fails(2, &[phrase]);
    }
}

#[test]
fn garbage_on_any_port_harms_no_one() {
    let seed = 7460;
    println!("seed {seed}");
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let [a, b] = cluster(&[]);
    let mut subscriber = b.subscribe(&["t", "--count", "1"]);
    for port in [b.peer.clone(), b.resp.to_string(), b.http.to_string()] {
        for start in [&b""[..], b"*3\r\n$", b"GET /", b"\x16\x03\x01"] {
            for length in [1, 100, 100_000] {
                let mut garbage = vec![0; length];
                random.fill_bytes(&mut garbage);
                let mut stream = TcpStream::connect(&port).unwrap();
                // The agent may hang up at any point.
                let _ = stream.write_all(&[start, &garbage].concat());
                let _ = stream.shutdown(Shutdown::Write);
                let _ = std::io::copy(&mut stream, &mut std::io::sink());
            }
        }
    }
    a.run(&["pub", "t", "still here"]).output();
    assert_eq!(subscriber.finish().output(), "still here\n");
    assert_eq!(b.redis().call("PING"), "+PONG");
    assert!(!b.process.log().contains("panicked"));
}
