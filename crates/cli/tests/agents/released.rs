//! Scripts are written against the names in `released.txt`. Lines may be added, and none changed.

use std::collections::BTreeSet;
use std::path::Path;

use serde_json::Value;

use crate::harness::{cluster, rumorwire, run};

#[test]
fn the_flags_routes_fields_and_metrics_are_those_released() {
    let ([agent], mut names) = (cluster(&[]), BTreeSet::new());
    commands(&[], &mut names);
    // `openapi.rs` checks that this description matches the agent.
    let api = agent.get("/openapi.json").json();
    for (path, operations) in api["paths"].as_object().unwrap() {
        for (method, operation) in operations.as_object().unwrap() {
            let route = format!("route {path} {}", method.to_uppercase());
            fields(&route, operation, &mut names);
            names.insert(route);
        }
    }
    for (name, schema) in api["components"]["schemas"].as_object().unwrap() {
        fields(&format!("json {name}"), schema, &mut names);
    }
    let metrics = agent.get("/metrics").text();
    let types = metrics.lines().filter_map(|line| line.strip_prefix("# TYPE "));
    names.extend(types.map(|metric| format!("metric {metric}")));

    let found = Path::new(env!("CARGO_TARGET_TMPDIR")).join("released.txt");
    std::fs::write(&found, names.iter().map(|name| format!("{name}\n")).collect::<String>())
        .unwrap();
    let pinned = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/agents/released.txt");
    let pinned = std::fs::read_to_string(pinned).unwrap().lines().map(String::from).collect();
    let changed = Vec::from_iter(names.symmetric_difference(&pinned));
    assert!(changed.is_empty(), "{changed:#?}\nThe present names are in {}", found.display());
}

fn commands(words: &[&str], names: &mut BTreeSet<String>) {
    let help = run(rumorwire(words).arg("-h")).output();
    let command = [&["command rumorwire"], words].concat().join(" ");
    let flags = help.lines().filter_map(|line| line.get(6..)?.split([' ', '[']).next());
    let flags = flags.filter(|word| word.starts_with("--") && *word != "--help");
    names.extend(flags.map(|flag| format!("{command} {flag}")));
    names.insert(command);
    let listed = help.split("Commands:\n").nth(1).unwrap_or_default().lines();
    for line in listed.take_while(|line| !line.is_empty()) {
        if let Some(word) = line[2..].split(' ').next().filter(|word| !["", "help"].contains(word))
        {
            commands(&[words, &[word]].concat(), names);
        }
    }
}

/// The parameters, events and fields in a part of the description, however deep.
fn fields(at: &str, part: &Value, names: &mut BTreeSet<String>) {
    if part["in"] == "query" {
        names.insert(format!("{at} ?{}", part["name"].as_str().unwrap()));
    }
    for item in part.as_array().into_iter().flatten() {
        fields(at, item, names);
    }
    for (key, inner) in part.as_object().into_iter().flatten() {
        let Some(named) = inner.as_object().filter(|_| key == "properties" || key == "x-events")
        else {
            fields(at, inner, names);
            continue;
        };
        for (name, field) in named {
            let at = format!("{at} {}{name}", if key == "properties" { "." } else { "event " });
            fields(&at, field, names);
            names.insert(at);
        }
    }
}
