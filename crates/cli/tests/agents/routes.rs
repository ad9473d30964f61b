//! A rule with a route, from the configuration file to the ports.

use tempfile::NamedTempFile;

use crate::harness::{agent_command, cluster, run};

fn config(rule: &str) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("[[topic]]\nmatch = 'video.*'\n{rule}")).unwrap();
    file
}

#[test]
fn a_routed_topic_reaches_subscribers_of_each_port_and_not_a_tail() {
    let file = config("route = 'subscribers'");
    let [publisher, redis, asked, watched] = cluster(&["--config", file.path().to_str().unwrap()]);
    let mut tail = watched.events("/v1/topics/*?lossy=true", &[]);
    let mut routed_tail = asked.events("/v1/topics/*?lossy=true&routed=true", &[]);
    let mut subscriber = redis.redis();
    subscriber.call("PSUBSCRIBE v*");

    publisher.post("/v1/topics/video.1", "frame");
    assert!(subscriber.reply().contains("frame"));
    assert_eq!(routed_tail.next().1["payload"], "frame");
    publisher.post("/v1/topics/chat", "hello");
    assert_eq!(tail.next().1["payload"], "hello");
}

#[test]
fn a_route_that_cannot_work_stops_the_agent_at_its_start() {
    for (rule, flags, phrase) in [
        ("route = 'subscriber'", &[][..], "known: all, subscribers"),
        ("route = 'subscribers'\nprotocol = 'flood'", &[], "not `flood`"),
        ("route = 'subscribers'", &["--roster", "off"], "roster, which is off"),
    ] {
        let file = config(rule);
        let mut command = agent_command("a", flags);
        run(command.arg("--config").arg(file.path())).assert_fails(2, &[phrase]);
    }
}
