//! Pub/sub and connections on the Redis port. `clients/` compares it with Redis itself.

use std::net::Shutdown;

use crate::harness::{Agent, Redis, cluster, wait_until};

#[test]
fn a_message_reaches_each_matching_subscription_on_another_node() {
    let [a, b] = cluster(&[]);
    let mut subscriber = b.redis();
    subscriber.expect(
        "SUBSCRIBE news.a -> [subscribe, news.a, :1]
         PSUBSCRIBE news.* -> [psubscribe, news.*, :2]
         GET key -> -ERR Can't execute 'get': only (P|S)SUBSCRIBE...
         PING -> [pong, ]",
    );
    a.redis().expect("PUBLISH other x -> :0 \n PUBLISH news.a hello -> :0");
    subscriber.expect("-> [message, news.a, hello] \n -> [pmessage, news.*, news.a, hello]");
    b.redis().expect(
        "PUBLISH news.a again -> :2
         PUBSUB NUMSUB news.a other -> [news.a, :1, other, :0]
         PUBSUB CHANNELS -> [news.a]
         PUBSUB NUMPAT -> :1",
    );
    subscriber.expect(
        "UNSUBSCRIBE -> [message, news.a, again]
         -> [pmessage, news.*, news.a, again]
         -> [unsubscribe, news.a, :1]
         PUNSUBSCRIBE -> [punsubscribe, news.*, :0]
         PING -> +PONG",
    );
}

#[test]
fn a_subscriber_that_is_far_behind_gets_every_earlier_message_before_it_leaves() {
    const COUNT: usize = 6000;
    let [agent] = cluster(&["--client-buffer-bytes", "1MiB", "--max-message", "1KiB"]);
    let (mut publisher, payload) = (agent.redis(), "x".repeat(200));
    for (leave, reply) in
        [("UNSUBSCRIBE", "[unsubscribe, t, :0]"), ("RESET", "+RESET"), ("QUIT", "+OK")]
    {
        let mut subscriber = agent.redis();
        subscriber.call("SUBSCRIBE t");
        publisher.send(Redis::encode(&["PUBLISH", "t", &payload]).repeat(COUNT));
        assert!((0..COUNT).all(|_| publisher.reply() == ":1"));
        subscriber.send(Redis::encode(&[leave]));
        assert_eq!((0..).take_while(|_| subscriber.reply() != reply).count(), COUNT, "{leave}");
    }
}

#[test]
fn changes_keep_their_order_and_come_once_as_keyspace_subscriptions_widen() {
    const COUNT: usize = 5000;
    let [agent] = cluster(&[]);
    let (mut subscriber, mut writer) = (agent.redis(), agent.redis());
    let stem = "k".repeat(50);
    subscriber.call(&format!("PSUBSCRIBE __keyspace@0__:{stem}*"));
    let sets = (0..COUNT).map(|at| format!("SET {stem}{at} v\r\n"));
    let mut sets = sets.collect::<Vec<_>>();
    for length in (0..50).rev() {
        writer.send(sets.drain(..COUNT / 50).collect::<String>());
        subscriber.send(format!("SUBSCRIBE __keyspace@0__:{}!\r\n", &stem[..length]));
    }
    let replies: Vec<_> = (0..COUNT + 50).map(|_| subscriber.reply()).collect();
    for (at, change) in replies.iter().filter(|reply| reply.starts_with("[pmessage")).enumerate() {
        assert!(change.ends_with(&format!("{stem}{at}, set]")), "{at}: {change}");
    }
    writer.send("SET ! v\r\n");
    subscriber.expect("-> [message, __keyspace@0__:!, set]");
}

#[test]
fn an_expiry_is_limited_by_its_distance_from_now() {
    let [agent] = cluster(&[]);
    agent.redis().expect(
        "SET k v EXAT 4102444800 -> +OK
         EXPIRE k 9999999999 -> -ERR invalid expire time in 'expire' command: the longest is 100...
         SET k v PXAT 1 -> +OK
         EXISTS k -> :0",
    );
}

#[test]
fn a_closed_connection_no_longer_counts_as_a_subscriber() {
    let [agent] = cluster(&[]);
    agent.redis().call("SUBSCRIBE t");
    wait_until("it is gone", || agent.redis().call("PUBLISH t x") == ":0");
    assert_eq!(agent.redis().call("PUBSUB CHANNELS"), "[]");
}

#[test]
fn the_agents_own_channels_cannot_be_forged() {
    let [agent] = cluster(&[]);
    agent.redis().expect("PUBLISH __rumorwire__:gap {} -> -ERR topics that start with...");
    agent.post("/v1/topics/__keyspace@0__:k", "set").assert_fails(400, "reserved");
}

#[test]
fn inline_commands_are_answered_after_the_client_has_finished_sending() {
    let [agent] = cluster(&[]);
    let mut redis = agent.redis();
    redis.send("PING\r\n\r\nECHO \"a b\"\nNOPE x\r\n");
    redis.socket().shutdown(Shutdown::Write).unwrap();
    redis.expect(
        "-> +PONG
         -> a b
         -> -ERR unknown command 'NOPE', with args beginning with: 'x'...",
    );
    assert_eq!(redis.try_reply(), None);
}

#[test]
fn a_client_may_write_a_long_pipeline_before_it_reads() {
    let [agent] = cluster(&[]);
    let (mut redis, word) = (agent.redis(), "x".repeat(1000));
    redis.send(Redis::encode(&["ECHO", &word]).repeat(20_000));
    assert!((0..20_000).all(|_| redis.reply() == word));
}

#[test]
fn a_subscriber_that_floods_its_own_channel_gets_every_message() {
    const COUNT: usize = 2000;
    let [agent] = cluster(&["--retention-bytes", "1MiB", "--max-message", "64KiB"]);
    let (mut redis, payload) = (agent.redis(), "x".repeat(4000));
    redis.expect("HELLO 3 -> %[server, redis,... \n SUBSCRIBE t -> >[subscribe, t, :1]");
    let mut writer = redis.socket().try_clone().unwrap();
    let flood = Redis::encode(&["PUBLISH", "t", &payload]).repeat(COUNT);
    std::thread::spawn(move || std::io::Write::write_all(&mut writer, flood.as_bytes()));
    let replies: Vec<String> = (0..2 * COUNT).map(|_| redis.reply()).collect();
    let message = format!(">[message, t, {payload}]");
    assert_eq!(replies.iter().filter(|reply| **reply == message).count(), COUNT);
    assert_eq!(replies.iter().filter(|reply| *reply == ":1").count(), COUNT);
}

#[test]
fn a_transaction_runs_in_order_or_not_at_all() {
    let [agent] = cluster(&[]);
    agent.redis().expect(
        "MULTI -> +OK
         PUBLISH t x -> +QUEUED
         ECHO y -> +QUEUED
         EXEC -> [:0, y]
         MULTI -> +OK
         PUBLISH t x -> +QUEUED
         INCR n -> -ERR INCR is not supported: the store is last-writer-wins...
         EXEC -> -EXECABORT...
         EXEC -> -ERR EXEC without MULTI",
    );
    assert_eq!(agent.status()["counters"]["published"], 1);
}

#[test]
fn the_redis_crate_publishes_subscribes_and_uses_keys_in_both_protocols() -> redis::RedisResult<()>
{
    use redis::Commands;
    let [a, mut b] = cluster(&[]);
    for protocol in ["resp2", "resp3"] {
        let connect = |at| redis::Client::open(format!("redis://{at}/?protocol={protocol}"));
        let mut publisher = connect(a.resp)?.get_connection()?;
        // This client does not reconnect by itself, so its error must tell the caller to.
        let client = connect(b.resp)?;
        for round in 0..2 {
            let mut connection = client.get_connection()?;
            let mut subscriber = connection.as_pubsub();
            subscriber.set_read_timeout(Some(crate::harness::DEADLINE))?;
            subscriber.psubscribe("news.*")?;
            let _: usize = publisher.publish("news.a", round)?;
            assert_eq!(subscriber.get_message()?.get_payload::<u8>()?, round);
            b.run(&["leave"]).output();
            assert!(subscriber.get_message().unwrap_err().is_connection_dropped());
            b.process.finish();
            b = Agent::start("n1", &["--join", &a.peer, "--resp", &b.resp.to_string()]);
            b.wait_until_joined();
        }
        let mut pipeline = redis::pipe();
        pipeline.atomic().set_ex("k", protocol, 100).ignore().get("k").del("k");
        assert_eq!(pipeline.query::<(String, u8)>(&mut publisher)?, (protocol.into(), 1));
    }
    Ok(())
}
