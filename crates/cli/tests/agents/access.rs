//! Passwords, TLS, secrets, and other sites' web pages.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::harness::{Agent, agent_command, cluster, keygen, rumorwire, run};

const PASSWORD: &str = "opensésame";

fn guarded(flags: &[&str]) -> Agent {
    Agent::spawn(agent_command("a", flags).env("RUMORWIRE_PASSWORD", PASSWORD))
}

#[test]
fn the_redis_port_needs_the_password() {
    guarded(&[]).redis().expect(&format!(
        "PUBLISH t x -> -NOAUTH Authentication required.
         HELLO 3 -> -NOAUTH HELLO must be called...
         AUTH wrong -> -WRONGPASS...
         AUTH someone {PASSWORD} -> -WRONGPASS...
         SUBSCRIBE t -> -NOAUTH...
         AUTH {PASSWORD} -> +OK
         PUBLISH t x -> :0
         RESET -> +RESET
         PING -> -NOAUTH...
         HELLO 3 AUTH default {PASSWORD} -> %[server...
         PING -> +PONG"
    ));
}

#[test]
fn the_http_port_needs_the_password_except_for_probes_and_the_page() {
    let agent = guarded(&[]);
    let bearer = format!("Authorization: bearer {PASSWORD}");
    for path in ["/v1/status", "/v1/topics/t", "/metrics"] {
        agent.get(path).assert_fails(401, "bearer");
        agent.request("GET", path, &["Authorization: Bearer no"], b"").assert_fails(401, "wrong");
        assert_eq!(agent.request("GET", path, &[&bearer], b"").status, 200);
    }
    for path in ["/healthz", "/readyz", "/", "/dashboard/main.js"] {
        assert_eq!(agent.get(path).status, 200, "{path}");
    }
    agent.run(&["status"]).assert_fails(1, &["--password-file"]);
    run(agent.command(&["status"]).env("RUMORWIRE_PASSWORD", PASSWORD)).output();
}

#[test]
fn secrets_work_as_windows_saves_them_and_show_up_nowhere() {
    let (dir, key) = (tempfile::tempdir().unwrap(), keygen());
    let save = |name: &str, text: &str| {
        let text = format!("\u{feff}{text}\n").replace('\n', "\r\n");
        let bytes: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        fs::write(dir.path().join(name), bytes).unwrap();
        dir.path().join(name).to_str().unwrap().to_owned()
    };
    save("key", &key);
    let password = save("password", PASSWORD);
    let config = save("agent.toml", "key-file = 'key'\npassword-file = 'password'");
    let agent = Agent::start("a", &["--config", &config, "--log-level=trace", "--log-format=json"]);
    let peer =
        Agent::spawn(agent_command("b", &["--join", &agent.peer]).env("RUMORWIRE_KEY", &key));
    peer.wait_until_joined();

    let (mut redis, bearer) = (agent.redis(), format!("Authorization: Bearer {PASSWORD}"));
    assert_eq!(redis.call(&format!("AUTH {PASSWORD}")), "+OK");
    let shown = [
        agent.run(&["status", "--json", "--password-file", &password]).output(),
        agent.request("GET", "/metrics", &[&bearer], b"").text(),
        redis.call("INFO") + &redis.call("CONFIG GET *"),
        agent.process.log(),
    ];
    assert!(shown.iter().all(|text| !text.contains(&key) && !text.contains(PASSWORD)));
    assert!(!shown[3].is_empty());
    for line in shown[3].lines() {
        assert!(serde_json::from_str::<serde_json::Value>(line).unwrap()["level"].is_string());
    }
}

#[test]
fn a_key_written_to_a_file_is_private() {
    let dir = tempfile::tempdir().unwrap();
    let file = fs::File::create(dir.path().join("key")).unwrap();
    file.set_permissions(fs::Permissions::from_mode(0o644)).unwrap();
    assert!(rumorwire(&["keygen"]).stdout(file.try_clone().unwrap()).status().unwrap().success());
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn a_page_of_another_origin_can_neither_read_nor_write() {
    let [agent] = cluster(&[]);
    let host = format!("Host: {}", agent.http);
    for headers in [
        &[&host, "Origin: https://example.com"][..],
        &[&host, "Origin: http://127.0.0.1:1"],
        &[&host, "Origin: null"],
        &[&host, "Sec-Fetch-Site: cross-site"],
        &["Host: rebound.example", "Origin: http://rebound.example"],
        &["Host: localhost.example"],
    ] {
        assert_eq!(agent.request("POST", "/v1/topics/t", headers, b"x").status, 403, "{headers:?}");
        assert_eq!(agent.request("GET", "/v1/status", headers, b"").status, 403, "{headers:?}");
    }
    let mut redis = agent.redis();
    redis.send("POST / HTTP/1.1\r\nHost: localhost\r\n\r\nPUBLISH t x\r\n");
    assert!(redis.reply().contains("not its HTTP port"));
    assert_eq!(redis.try_reply(), None);
    assert_eq!(agent.status()["counters"]["published"], 0);

    let own = ["Host: localhost:1", "Origin: http://localhost:1", "Sec-Fetch-Site: same-origin"];
    assert_eq!(agent.request("POST", "/v1/topics/t", &own, b"x").status, 200);
}

#[test]
fn client_commands_use_tls_and_check_the_certificate() {
    let dir = tempfile::tempdir().unwrap();
    let [own, other] = ["own", "other"].map(|name| {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        let path = dir.path().join(name).to_str().unwrap().to_owned();
        fs::write(&path, made.cert.pem() + &made.signing_key.serialize_pem()).unwrap();
        path
    });
    let agent = Agent::start("a", &["--tls-cert", &own, "--tls-key", &own]);
    let mut subscriber = agent.subscribe(&["t", "--count", "1", "--tls-ca", &own]);
    agent.run(&["pub", "t", "sealed", "--tls-ca", &own]).output();
    assert_eq!(subscriber.finish().output(), "sealed\n");

    agent.run(&["status", "--tls-ca", &other]).assert_fails(1, &["no TLS", "certificate"]);
    let by_name = format!("localhost:{}", agent.http.port());
    agent
        .run(&["status", "--tls-ca", &own, "--agent", &by_name])
        .assert_fails(1, &["not valid for"]);
    agent.run(&["status"]).assert_fails(1, &["https://"]);
    run(&mut agent_command("b", &["--tls-cert", &own, "--tls-key", &other]))
        .assert_fails(1, &["does not go with"]);
}
