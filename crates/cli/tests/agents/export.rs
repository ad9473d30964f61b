//! `kv export`, `import`, `del --prefix` and `list --keys`.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use serde_json::Value;

use crate::harness::{Agent, cluster, run_with_input, wait_until};

const SEED: u64 = 19;
const KEYS: usize = 100_000;

fn redis(agent: &Agent) -> redis::Connection {
    redis::Client::open(format!("redis://{}", agent.resp)).unwrap().get_connection().unwrap()
}

#[test]
fn an_import_gives_back_100_000_keys_of_any_bytes_with_their_expiry() {
    println!("seed {SEED}");
    let ([a, b], mut rng) = (cluster(&[]), Xoshiro256PlusPlus::seed_from_u64(SEED));
    let mut truth: BTreeMap<Vec<u8>, (Vec<u8>, Option<u64>)> = BTreeMap::new();
    truth.insert(Vec::new(), (vec![0; 4 << 20], None));
    while truth.len() < KEYS {
        let mut bytes =
            |most| Vec::from_iter((0..rng.random_range(0..most)).map(|_| rng.random::<u8>()));
        let (key, value) = ([&b"k"[..], &bytes(12)].concat(), bytes(6));
        truth.insert(key, (value, rng.random_bool(0.3).then(|| rng.random_range(1..1000) * 3600)));
    }
    let (began, mut connection) = (SystemTime::now(), redis(&a));
    for part in Vec::from_iter(&truth).chunks(2000) {
        let mut sets = redis::pipe();
        for (key, (value, ttl)) in part {
            sets.cmd("SET").arg(key).arg(value).arg(ttl.map(|seconds| ("EX", seconds)));
        }
        sets.exec(&mut connection).unwrap();
    }
    let export = a.run(&["kv", "export"]).output();

    let overwritten = truth.iter().find(|(_, (_, ttl))| ttl.is_some()).unwrap().0;
    redis::cmd("SET").arg(overwritten).arg("bad").exec(&mut connection).unwrap();
    a.run(&["kv", "del", "--prefix", "k"]).assert_fails(0, &["deleted 99999 keys"]);
    assert_eq!(a.request("PUT", "/v1/kv/k", &[], b"bad").status, 204);
    run_with_input(&mut a.command(&["kv", "import"]), export)
        .assert_fails(0, &["imported 100000 keys"]);

    wait_until("the other agent has all", || b.status()["store"]["keys"] == KEYS);
    let mut connection = redis(&a);
    for part in Vec::from_iter(&truth).chunks(2000) {
        let mut reads = redis::pipe();
        part.iter().for_each(|(key, _)| _ = reads.get(key).ttl(key));
        let found: Vec<(Vec<u8>, i64)> = reads.query(&mut connection).unwrap();
        let slack = began.elapsed().unwrap().as_secs() + 2;
        for ((key, (value, ttl)), (found, left)) in part.iter().zip(found) {
            let is_timely =
                ttl.map_or(left == -1, |ttl| (ttl - slack..=ttl).contains(&(left as u64)));
            assert!(found == *value && is_timely, "{key:?} has {left} s of {ttl:?}");
        }
    }
}

#[test]
fn an_import_with_a_fault_names_its_line_and_writes_nothing() {
    let [agent] = cluster(&["--max-message", "1KiB"]);
    let import = |text: &[u8]| run_with_input(&mut agent.command(&["kv", "import"]), text);
    let good =
        String::from_iter((0..20_000).map(|it| format!("{{\"key\":\"k{it}\",\"value\":\"é\"}}\n")));
    let long = format!("{{\"key\":\"a\",\"value\":\"{}\"}}", "x".repeat(1025));
    for (bad, cause) in [("{\"key\":\"a\",\"val", "not JSON"), (&long, "over the limit of 1024")] {
        import(format!("{good}{bad}").as_bytes())
            .assert_fails(1, &["line 20001", cause, "nothing was written"]);
    }
    agent.post("/v1/kv", "{\"key\":\"a\",\"value\":\"\"}\n{}").assert_fails(400, "line 2");
    assert_eq!(agent.status()["store"]["keys"], 0);

    let past = humantime::format_rfc3339(SystemTime::now() - Duration::from_secs(5));
    let text = format!(
        "\u{feff}{{\"key\":\"a b\",\"value\":\"é\",\"ttl_ms\":900000}}\r\n\r\n{{\"key\":\"old\",\"value\":\"\",\"expires_at\":\"{past}\"}}"
    );
    import(&Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes)))
        .assert_fails(0, &["imported 1 key; left out 1"]);
    assert_eq!(agent.run(&["kv", "list", "--keys"]).output(), "a b\n");
    let line: Value = serde_json::from_str(&agent.run(&["kv", "export", "a"]).output()).unwrap();
    assert!(line["value"] == "é" && line["expires_at"].is_string(), "{line}");
    agent.run(&["kv", "del", "--prefix", ""]).assert_fails(2, &["must not be empty"]);
    agent.request("DELETE", "/v1/kv", &[], b"").assert_fails(400, "prefix");
}

#[test]
fn an_import_into_a_full_store_says_how_far_it_came() {
    let [agent] = cluster(&["--max-store-bytes", "1MiB", "--max-message", "64KiB"]);
    let lines =
        String::from_iter((0..9000).map(|it| format!("{{\"key\":\"{it}\",\"value\":\"\"}}\n")));
    let done = run_with_input(&mut agent.command(&["kv", "import"]), lines);
    let stored = &agent.status()["store"]["keys"];
    done.assert_fails(1, &[&format!("stopped after {stored} of 9000 keys"), "the store is full"]);
}
