"""Unchanged clients and tools against real agents."""

import json
import re
import signal
import sys
from pathlib import Path

import pytest
import redis
from openapi_spec_validator import validate
from redis.backoff import ConstantBackoff
from redis.retry import Retry

from processes import BINARY, ROOT, Agent, Lab, Program, run, wait_until

CACHE_EXAMPLE = [sys.executable, ROOT / "examples/cache_invalidation.py"]


def wait_for_subscriber(agent: Agent, channel: str) -> None:
    with redis.Redis("127.0.0.1", agent.redis_port) as client:
        wait_until("it is subscribed", lambda: client.pubsub_numsub(channel)[0][1] == 1)


@pytest.mark.parametrize("protocol", [2, 3])
def test_redis_py_publishes_subscribes_reconnects_and_uses_keys(lab: Lab, protocol: int) -> None:
    a, b = lab.cluster(2)
    retry = Retry(ConstantBackoff(0.1), 100)
    here, there = (
        redis.Redis("127.0.0.1", agent.redis_port, protocol=protocol, retry=retry, client_name="py")
        for agent in (a, b)
    )
    events = there.pubsub(ignore_subscribe_messages=True)
    events.subscribe("news")

    def hears(payload: bytes) -> None:
        def subscribed() -> bool:
            events.get_message(timeout=0.1)
            return bool(there.pubsub_numsub("news")[0][1])

        wait_until("it is subscribed", subscribed)
        here.publish("news", payload)
        assert next(events.listen())["data"] == payload

    hears(b"\x00\xff\r\n")
    lab.restart(b, seed=a)
    hears(b"after the restart")

    transaction = here.pipeline()
    transaction.set("k", "v", ex=100)
    transaction.mset({"m": 1})
    transaction.get("k")
    assert transaction.execute() == [True, True, b"v"]
    wait_until("the keys arrive", lambda: there.mget("k", "m") == [b"v", b"1"])
    assert 0 < there.ttl("k") <= 100
    assert sorted(there.scan_iter(count=1)) == [b"k", b"m"]
    assert there.info("keyspace") == {"db0": {"keys": 2, "expires": 1, "avg_ttl": 0}}
    assert there.delete("k", "none") == 1
    assert there.info()["redis_mode"] == "standalone"
    assert "publish" in there.command()
    with pytest.raises(redis.ResponseError, match="last-writer-wins"):
        here.lock("lock").acquire()


@pytest.mark.parametrize("client", ["ioredis", "node-redis"])
def test_node_clients_publish_subscribe_reconnect_and_use_keys(lab: Lab, client: str) -> None:
    a, b = lab.cluster(2)
    answers = lab.start("redis-cli", "-p", a.redis_port, "subscribe", "answers")
    wait_for_subscriber(a, "answers")
    lab.start("node", ROOT / "clients/node-client.js", client, b.redis_port)
    for payload in ("first", "second"):
        wait_for_subscriber(b, "news")
        a.run("pub", "news", payload)
        answers.wait_for(f"stored {payload} under last\n")
        b = lab.restart(b, seed=a)


@pytest.mark.parametrize("protocol", ["-2", "-3"])
def test_redis_cli_publishes_subscribes_and_uses_keys(lab: Lab, protocol: str) -> None:
    a, b = lab.cluster(2)
    cli = ["redis-cli", protocol, "-p"]
    subscriber = lab.start(*cli, b.redis_port, "subscribe", "news")
    wait_for_subscriber(b, "news")
    assert run(*cli, a.redis_port, "publish", "news", "hello") == "0\n"
    subscriber.wait_for("message\nnews\nhello\n")
    assert "errors: 0, replies: 2" in run(*cli, a.redis_port, "--pipe", stdin="SET a 1\nSET b 2\n")
    assert run(*cli, a.redis_port, "--scan") == "a\nb\n"


def test_redis_cli_reconnects(lab: Lab) -> None:
    a, b = lab.cluster(2)
    a.run("kv", "set", "k", "v")
    statistics = lab.start("stdbuf", "-oL", "redis-cli", "-p", b.redis_port, "--stat", "-i", 0.1)
    statistics.wait_for("\n1 ")
    lab.restart(b, seed=a)
    a.run("kv", "set", "other", "v")
    statistics.wait_for("\n2 ")


def test_redis_benchmark_runs(lab: Lab) -> None:
    agent = lab.agent("a")
    output = run("redis-benchmark", "-p", agent.redis_port, "-t", "set,get", "-n", 5000, "-q")
    assert re.findall(r"(\w+): [\d.]+ requests per second", output) == ["SET", "GET"]


def test_clients_use_tls_and_a_password_with_a_certificate_from_openssl(lab: Lab) -> None:
    certificate, key, password = (lab.directory / name for name in ("cert", "key", "password"))
    password.write_text("sesame\n")
    run(
        *("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=rumorwire"),
        *("-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate),
    )
    agent = lab.agent("a", "--tls-cert", certificate, "--tls-key", key, "--password-file", password)
    value = "x" * 1_000_000
    client = redis.Redis(
        "127.0.0.1", agent.redis_port, password="sesame", ssl=True, ssl_ca_certs=str(certificate)
    )
    assert client.set("k", value)
    cli = ["redis-cli", "-p", agent.redis_port, "--tls", "--cacert", certificate, "-a", "sesame"]
    assert run(*cli, "get", "k") == value + "\n"
    own = ["--agent", agent.http, "--tls-ca", certificate, "--password-file", password]
    assert run(BINARY, "kv", "get", "k", *own) == value + "\n"


def test_promtool_finds_the_metrics_clean(lab: Lab) -> None:
    a, _ = lab.cluster(2)
    a.run("pub", "t", "x")
    metrics = a.get("/metrics")
    assert "\nrumorwire_messages_published_total 1\n" in metrics
    assert run("promtool", "check", "metrics", stdin=metrics) == ""


def test_the_description_is_valid_openapi(lab: Lab) -> None:
    validate(json.loads(lab.agent("a").get("/openapi.json")))


def start_cache_example(lab: Lab, agent: Agent) -> tuple[Program, Path]:
    file = lab.directory / "f"
    reader = lab.start(*CACHE_EXAMPLE, "read", file, "--port", agent.redis_port)
    wait_for_subscriber(agent, "cache.invalidate")
    reader.wait_for("is nothing")
    return reader, file


def test_the_cache_example_misses_no_write_and_keeps_its_values_through_a_restart(lab: Lab) -> None:
    a, b = lab.cluster(2)
    reader, file = start_cache_example(lab, b)
    run(*CACHE_EXAMPLE, "write", file, "42", "--port", a.redis_port)
    reader.wait_for("is 42")

    # While the reader is frozen, it can neither load a value nor subscribe again.
    reader.process.send_signal(signal.SIGSTOP)
    b.program.kill()
    run(*CACHE_EXAMPLE, "write", file, "43", "--port", a.redis_port)
    b = lab.agent("n1", "--join", a.peer, "--resp", b.redis_port)
    reader.process.send_signal(signal.SIGCONT)
    wait_for_subscriber(b, "cache.invalidate")
    reader.wait_for("is 43")
    assert "cleared" not in reader.output().partition("is 42")[2]


def test_the_cache_example_uses_no_value_while_its_agent_is_cut_off(lab: Lab) -> None:
    a, b = lab.cluster(2)
    reader, file = start_cache_example(lab, b)
    run(*CACHE_EXAMPLE, "write", file, "42", "--port", a.redis_port)
    reader.wait_for("is 42")
    a.program.process.send_signal(signal.SIGSTOP)
    file.write_text("43")
    reader.wait_for("is 43")


def test_the_cache_example_starts_afresh_when_the_cluster_has_lost_its_cursor(lab: Lab) -> None:
    (agent,) = lab.cluster(1)
    reader, _ = start_cache_example(lab, agent)
    agent.program.kill()
    lab.agent("n0", "--resp", agent.redis_port)
    wait_until("it has cleared its cache again", lambda: reader.output().count("cleared") == 2)
