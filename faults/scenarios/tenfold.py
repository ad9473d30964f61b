"""Ten times the keys, topics, patterns or clients cost no more than the job needs.

Each trial runs on a new agent at one size, and on another at ten times that. It compares the
agent's own processor time and peak memory, which a busy machine hardly changes.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from lab.agent import GAP_CHANNEL, PATIENCE_SECONDS, Agent, Cluster, not_joined
from lab.network import Host
from lab.process import wait_until
from lab.resp import Redis

# The most that a cost may be multiplied by, where the job stays the same and where it grows
# tenfold. Each lies well short of a quadratic cost, which is multiplied by 10 and by 100.
SAME_JOB = 3
TENFOLD_JOB = 25
# Less than this is noise.
LEAST_SECONDS = 0.02
LEAST_MIB = 2


class Trial(ExitStack):
    """A new agent, and the clients that end with it."""

    def __init__(self, cluster: Cluster, name: str) -> None:
        super().__init__()
        self.cluster = cluster
        self.agent = self.enter_context(cluster.start(name, Host.here()))
        self.client = self.redis()
        self.idle_mib = self.agent.memory_mib()
        self.seconds = 0.0

    def redis(self, agent: Agent | None = None) -> Redis:
        return self.enter_context((agent or self.agent).redis())

    def listener(self, command: str, name: str) -> Redis:
        client = self.redis()
        client.call(command, name)
        return client

    def fill(self, keys: int, *options: str) -> None:
        self.client.pipeline(("SET", f"key:{at}:", "value", *options) for at in range(keys))

    @contextmanager
    def timed(self) -> Iterator[None]:
        before = self.agent.cpu_seconds()
        yield
        self.seconds += self.agent.cpu_seconds() - before


def keys_written_listed_and_deleted(trial: Trial, count: int) -> None:
    client = trial.client
    with trial.timed():
        trial.fill(count)
        keys = client.strings("KEYS", "*")
        cursor, scanned = b"", 0
        while cursor != b"0":
            match client.call("SCAN", cursor.decode() or "0", "COUNT", "200"):
                case [bytes(cursor), list(page)]:
                    scanned += len(page)
        listed = trial.cluster.command(trial.agent, "kv", "list").stdout.count("key:")
        assert len(keys) == scanned == listed == client.call("DEL", *keys) == count


def keys_beside_those_asked_for(trial: Trial, count: int) -> None:
    trial.fill(count)
    asked = [("DBSIZE",), ("KEYS", "key:7:*"), ("SCAN", "0", "MATCH", "key:8:*"), ("GET", "key:9:")]
    with trial.timed():
        replies = trial.client.pipeline(asked * 10_000)
    assert replies == [count, [b"key:7:"], [b"0", [b"key:8:"]], b"value"] * 10_000


def keys_that_expire(trial: Trial, count: int) -> None:
    with trial.timed():
        trial.fill(count, "PX", "500")
        wait_until("all expire", PATIENCE_SECONDS, lambda: trial.client.call("DBSIZE"))


def channels_on_one_connection(trial: Trial, count: int) -> None:
    subscriber, names = trial.redis(), [f"room.{at}" for at in range(count)]
    with trial.timed():
        subscriber.pipeline(("SUBSCRIBE", name) for name in names)
        assert trial.client.pipeline(("PUBLISH", name, "x") for name in names) == [1] * count
        for name in names:
            subscriber.expect("message", name, "x")
        assert len(trial.client.strings("PUBSUB", "CHANNELS")) == count
        trial.client.pipeline(("PUBSUB", "NUMSUB", name) for name in names)
        subscriber.pipeline(("UNSUBSCRIBE", name) for name in names)
    assert trial.client.call("PUBSUB", "CHANNELS") == []


def patterns_on_one_connection(trial: Trial, count: int) -> None:
    subscriber, forms = trial.redis(), ["tenant.{}.*", "jobs.*.{}"]
    globs = [forms[at % 2].format(at) for at in range(count)]
    subscriber.pipeline(("PSUBSCRIBE", glob) for glob in globs)
    sent = [(glob, glob.replace("*", "new")) for glob in globs] * (20_000 // count)
    with trial.timed():
        assert set(map(str, trial.client.pipeline(("PUBLISH", t, "x") for _, t in sent))) == {"1"}
        for glob, topic in sent:
            subscriber.expect("pmessage", glob, topic, "x")


def idle_subscribers_beside_a_busy_topic(trial: Trial, count: int) -> None:
    for at in range(count // 2):
        trial.listener("SUBSCRIBE", f"user.{at}")
        trial.listener("PSUBSCRIBE", f"tenant.{at}.*")
    subscriber = trial.listener("SUBSCRIBE", "busy")
    with trial.timed():
        trial.client.pipeline([("PUBLISH", "busy", "x")] * 100_000)
        subscriber.expect("message", "busy", "x", times=100_000)


def stuck_subscribers_beside_a_busy_topic(trial: Trial, count: int) -> None:
    for _ in range(count):
        trial.redis().subscribe(GAP_CHANNEL, "unread")
    trial.client.pipeline([("PUBLISH", "unread", "x" * 100_000)] * 10)
    subscriber = trial.listener("SUBSCRIBE", "busy")
    # Exceeds the allowed lag, so it returns only once the idle subscribers count as stuck.
    trial.client.pipeline([("PUBLISH", "other", "x" * 1_000_000)] * 40)
    with trial.timed():
        for _ in range(3000):
            trial.client.call("PUBLISH", "busy", "x")
            subscriber.expect("message", "busy", "x")


def subscribers_of_one_topic(trial: Trial, count: int) -> None:
    subscribers = [trial.listener("SUBSCRIBE", "news") for _ in range(count)]
    with trial.timed():
        for _ in range(10):
            trial.client.pipeline([("PUBLISH", "news", "x")] * 200)
            for subscriber in subscribers:
                subscriber.expect("message", "news", "x", times=200)


def subscribers_of_a_topic_each(trial: Trial, count: int) -> None:
    subscribers = {f"user.{at}": trial.listener("SUBSCRIBE", f"user.{at}") for at in range(count)}
    with trial.timed():
        trial.client.pipeline([("PUBLISH", name, "x" * 200) for name in subscribers] * 30)
        for name, subscriber in subscribers.items():
            subscriber.expect("message", name, "x" * 200, times=30)


def publishers_to_a_small_node(trial: Trial, count: int) -> None:
    flags = ["--retention-bytes", "1MiB", "--max-message", "64KiB"]
    flags += ["--join", trial.agent.addresses["peer"]]
    small = trial.enter_context(trial.cluster.start(f"{trial.agent.name}-b", Host.here(), *flags))
    wait_until("they join", PATIENCE_SECONDS, lambda: not_joined([small]))
    subscriber = trial.redis(small).subscribe("news")
    publishers = [trial.redis() for _ in range(count)]
    with trial.timed():
        for publisher in publishers:
            publisher.send([("PUBLISH", "news", "x" * 1000)] * 30)
        subscriber.expect("message", "news", "x" * 1000, times=30 * count)


def redis_watchers_of_other_keys(trial: Trial, count: int) -> None:
    channels = [f"__keyspace@0__:watched:{at}:" for at in range(count)]
    watchers = [trial.listener("SUBSCRIBE", channel) for channel in channels]
    with trial.timed():
        trial.fill(20_000)
        trial.client.call("SET", "watched:0:", "x")
        watchers[0].expect("message", channels[0], "set")


def http_watchers_of_other_keys(trial: Trial, count: int) -> None:
    paths = [f"/v1/kv?watch=true&prefix=watched:{at}:" for at in range(count)]
    watchers = [trial.enter_context(trial.agent.request("GET", path)) for path in paths]
    with trial.timed():
        trial.fill(20_000)
        trial.client.call("SET", "watched:0:", "x")
        assert b"event: set\n" in watchers[0]


def http_watchers_of_the_same_keys(trial: Trial, count: int) -> None:
    path = "/v1/kv?watch=true"
    watchers = [trial.enter_context(trial.agent.request("GET", path)) for _ in range(count)]
    with trial.timed():
        trial.fill(500)
        for watcher in watchers:
            assert b'data: {"key":"key:499:","value":"value"}\n' in watcher


TRIALS: list[tuple[Callable[[Trial, int], None], int, int]] = [
    (keys_written_listed_and_deleted, 20_000, TENFOLD_JOB),
    (keys_beside_those_asked_for, 20_000, SAME_JOB),
    (keys_that_expire, 20_000, TENFOLD_JOB),
    (channels_on_one_connection, 10_000, TENFOLD_JOB),
    (patterns_on_one_connection, 1000, SAME_JOB),
    (idle_subscribers_beside_a_busy_topic, 500, SAME_JOB),
    (stuck_subscribers_beside_a_busy_topic, 100, SAME_JOB),
    (subscribers_of_one_topic, 300, TENFOLD_JOB),
    (subscribers_of_a_topic_each, 500, TENFOLD_JOB),
    (publishers_to_a_small_node, 300, TENFOLD_JOB),
    (redis_watchers_of_other_keys, 100, SAME_JOB),
    (http_watchers_of_other_keys, 300, SAME_JOB),
    (http_watchers_of_the_same_keys, 50, TENFOLD_JOB),
]


def run(cluster: Cluster) -> None:
    too_costly = []
    for work, count, most in TRIALS:
        seconds, mib = _cost(cluster, work, count)
        more_seconds, more_mib = _cost(cluster, work, 10 * count)
        name = work.__name__.replace("_", " ")
        print(
            f"  {count:,} -> {10 * count:,} {name}: {seconds:.2f} -> {more_seconds:.2f} s, "
            f"{mib:.0f} -> {more_mib:.0f} MiB",
            flush=True,
        )
        if more_seconds > most * max(seconds, LEAST_SECONDS):
            too_costly.append(f"{name}: over {most} times the time")
        if more_mib > TENFOLD_JOB * max(mib, LEAST_MIB):
            too_costly.append(f"{name}: over {TENFOLD_JOB} times the memory")
    assert not too_costly, too_costly


def _cost(cluster: Cluster, work: Callable[[Trial, int], None], count: int) -> tuple[float, float]:
    with Trial(cluster, f"{work.__name__}-{count}") as trial:
        work(trial, count)
        return trial.seconds, trial.agent.memory_mib("VmHWM") - trial.idle_mib
