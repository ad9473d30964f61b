"""Sends the same seeded commands to three agents and to one redis-server, and compares the replies.

The commands stay clear of the differences that docs/redis.md lists.
"""

import random
import socket
import time
from dataclasses import dataclass, field

import pytest

from processes import DEADLINE_SECONDS, Lab

Command = list[bytes]
# A reply keeps its type's mark, so that `*` and `>`, or `$-1` and `_`, differ.
Reply = tuple[bytes, "bytes | list[Reply]"]

AGENTS = 3
# Two of them share an agent.
CONNECTIONS = 4
STEPS = 2500
MARK = b"end of step"
START = int(time.time())
NAMES = [b"a", b"b", b"ab", b"A", b"a.b", b"abc", b"a*", b"[a]", b"-", b"^", b"\\", b"]", b"a\xff"]
VALUES = [b"", b"v", b"\r\n", b"\x00\xff", b"two words", b"x" * 20_000]
BAD_TIMES = [b"0", b"-1", b"x", b"1.5", b"01", b"", b"9223372036854775807"]
# Each word is literal, or names a kind of word to draw. Times are long, so nothing expires.
TEMPLATES = """
    set name value | set name value | set name value ex seconds | set name value px millis
    set name value keepttl | set name value ex seconds px millis | set name value ex
    set name value ex seconds ex seconds | set name value name
    setex name seconds value | psetex name millis value | mset name value name value
    get name | get name | mget name name name | del name name | unlink name | exists name name
    type name | strlen name | keys glob | keys glob | dbsize | scan 0 match glob count 1000
    scan x | scan 0 count 0 | scan 0 count 1000 type hash | scan 0 match
    expire name seconds | pexpire name millis | expire name seconds name | persist name
    ttl name | pttl name | publish name value | publish name value | publish name value
    subscribe name | subscribe name name | psubscribe glob | psubscribe name glob
    unsubscribe | unsubscribe | punsubscribe | punsubscribe | unsubscribe name | punsubscribe name
    pubsub channels | pubsub channels glob | pubsub numsub name name | pubsub numpat | pubsub name
    multi | multi | exec | exec | exec | exec | discard | unwatch | reset
    ping | ping value | echo value | select 0 | select 1 | select x | hello 2 | hello 3 | hello 3
    hello 4 | hello x | hello 3 name | auth value | auth default value | auth name value
    client setname name | client setname a\nb | client getname | client name
    expireat name moment | pexpireat name instant | expiretime name | pexpiretime name
    set name value exat moment | getex name | getex name ex seconds | getex name pxat instant
    getex name persist | getex name persist ex seconds | getex name name | time
    select 0 | select 15 | select 16 | flushdb | flushdb name | flushall async
    spublish name value | spublish name value | ssubscribe name | ssubscribe name name
    sunsubscribe | sunsubscribe | sunsubscribe name | pubsub shardchannels
    pubsub shardchannels glob | pubsub shardnumsub name name
    config get databases | config get timeou? | nonsense | nonsense name x
"""
WRITES = """
    set name value | set name value ex seconds | psetex name millis value | del name | unlink name
    expire name seconds | pexpireat name instant | persist name | getex name persist
    getex name ex seconds | select 0 | select 1
"""


class Connection:
    def __init__(self, port: int) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=DEADLINE_SECONDS)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.stream = self.socket.makefile("rb")

    def read(self) -> Reply:
        line = self.stream.readline()
        mark, rest = line[:1], line[1:-2]
        assert line.endswith(b"\r\n"), "the connection was closed"
        if mark in b"$=" and rest != b"-1":
            return mark, self.stream.read(int(rest) + 2)[:-2]
        if mark in b"*>~%" and rest != b"-1":
            return mark, [self.read() for _ in range(int(rest) * (2 if mark == b"%" else 1))]
        return mark, rest

    def exchange(self, request: bytes, queues: bool) -> list[Reply]:
        """Sends a request and returns its replies. Unless `queues`, a PING marks their end."""
        if queues:
            self.socket.sendall(request)
            return [self.read()]
        self.socket.sendall(request + encode([b"PING", MARK]))
        replies = [self.read()]
        while replies[-1][1] not in (MARK, [(b"$", b"pong"), (b"$", MARK)]):
            replies.append(self.read())
        return replies


@dataclass
class Client:
    """One connection to each server, and what Redis has said about its state."""

    redis: Connection
    agent: Connection
    queued: list[Command] | None = None
    # Ordinary and sharded ones are counted apart.
    subscriptions: dict[bool, int] = field(default_factory=dict)
    history: list[Command] = field(default_factory=list)

    def may_send(self, command: Command) -> bool:
        name = command[0].lower()
        if self.queued is not None:
            return b"subscribe" not in name and name != b"hello"
        return name != b"multi" or not any(self.subscriptions.values())

    def compare(self, command: Command, request: bytes | None = None) -> None:
        name, request = command[0].lower(), request or encode(command)
        ends = name in (b"exec", b"discard", b"reset") and len(command) == 1
        opens = name == b"multi" and len(command) == 1
        queues = opens or (self.queued is not None and not ends)
        expected, actual = (side.exchange(request, queues) for side in (self.redis, self.agent))
        self.history.append([word[:20] for word in command])
        assert self.settled(command, actual) == self.settled(command, expected), str(
            self.history[-8:]
        )

        if not queues:
            self.queued = None
        elif self.queued is None:
            self.queued = []
        elif expected == [(b"+", b"QUEUED")]:
            self.queued.append(command)
        for _, body in expected:
            match body:
                case [_, _, (b":", bytes(count))] if b"subscribe" in name:
                    self.subscriptions[name in (b"ssubscribe", b"sunsubscribe")] = int(count)
                case b"RESET":
                    self.subscriptions.clear()

    def settled(self, command: Command, replies: list[Reply]) -> object:
        """The replies, without what Redis leaves to chance: orders, ids and the passing of time."""
        messages = [reply for reply in replies if is_message(reply)]
        others = [reply for reply in replies if not is_message(reply)]
        if command[0].lower().endswith(b"unsubscribe") and len(command) == 1:
            columns = zip(*(items for _, items in others[:-1]), strict=True)
            return sorted(messages), [sorted(column) for column in columns], others[-1]
        return sorted(messages), [self.steady(command, reply) for reply in others]

    def steady(self, command: Command, reply: Reply) -> object:
        name, (mark, body) = command[0].lower(), reply
        if isinstance(body, bytes):
            if name.endswith((b"ttl", b"expiretime")) and mark == b":" and int(body) > 0:
                seconds = int(body) / (1000 if name.startswith(b"p") else 1)
                return mark, round((seconds - (0 if b"ttl" in name else START)) / 10**4)
            return (mark, body.decode(errors="replace")) if mark == b"-" else reply
        if name == b"exec" and self.queued is not None:
            return mark, [self.steady(*pair) for pair in zip(self.queued, body, strict=True)]
        if name == b"time":
            return mark, [
                (part[0], part[1].isdigit()) for part in body if isinstance(part[1], bytes)
            ]
        if name == b"hello":
            return mark, body[:3] + body[4:7] + body[8:]
        if name == b"scan" and body[0] == (b"$", b"0"):
            return mark, self.steady([b"keys"], body[1])
        is_set = name == b"keys" or any(word.endswith(b"channels") for word in command)
        return (mark, sorted(body)) if is_set else reply


class Servers:
    """Three agents that count across their cluster, and one redis-server."""

    def __init__(self, lab: Lab) -> None:
        self.redis = lab.redis_server()
        self.agents = [it.redis_port for it in lab.cluster(AGENTS, "--subscriber-counts=cluster")]
        self.callers = [self.client(index) for index in range(AGENTS)]
        self.listeners = [self.client(index) for index in range(AGENTS)]
        for index, listener in enumerate(self.listeners):
            listener.compare([b"subscribe", b"sync"])
            listener.compare([b"ssubscribe", b"sync"])
            self.share_subscriptions(index)

    def client(self, index: int) -> Client:
        return Client(Connection(self.redis), Connection(self.agents[index % AGENTS]))

    def share_subscriptions(self, index: int) -> None:
        """Waits until all agents count what one has, by a subscription that comes after it."""
        question = encode([b"pubsub", b"shardnumsub", b"probe"])
        for command, count in (b"ssubscribe", b"1"), (b"sunsubscribe", b"0"):
            self.listeners[index % AGENTS].agent.exchange(encode([command, b"probe"]), queues=True)
            deadline = time.monotonic() + DEADLINE_SECONDS
            for caller in self.callers:
                while caller.agent.exchange(question, queues=True)[0][1][1] != (b":", count):
                    assert time.monotonic() < deadline, "a subscription is not counted"

    def share_messages(self, index: int) -> None:
        """Waits until all agents have one's messages. Its writes must then be there too."""
        for command in b"publish", b"spublish":
            self.callers[index % AGENTS].compare([command, b"sync", b""])
            for listener in self.listeners:
                assert listener.agent.read() == listener.redis.read()


def is_message(reply: Reply) -> bool:
    return isinstance(reply[1], list) and reply[1][:1] in (
        [(b"$", b"message")],
        [(b"$", b"pmessage")],
        [(b"$", b"smessage")],
    )


def encode(command: Command) -> bytes:
    bulks = b"".join(b"$%d\r\n%b\r\n" % (len(word), word) for word in command)
    return b"*%d\r\n%b" % (len(command), bulks)


def inline(command: Command) -> bytes:
    def quote(word: bytes) -> bytes:
        return word if word.isalnum() else b'"%b"' % b"".join(b"\\x%02x" % byte for byte in word)

    return b" ".join(map(quote, command)) + b"\r\n"


def draw(rng: random.Random, listed: str) -> Command:
    def word(kind: str) -> bytes:
        if kind in ("seconds", "millis", "moment", "instant"):
            seconds = rng.randint(1, 9) * 10**4 + (START if kind in ("moment", "instant") else 0)
            good = b"%d" % (seconds * (1000 if kind in ("millis", "instant") else 1))
            # To Redis, the last of these is a good instant. The agent's limit is 100 years.
            bad = rng.choice(BAD_TIMES[:-1] if kind == "instant" else BAD_TIMES)
            return good if rng.random() < 0.8 else bad
        if kind == "glob":
            return bytes(rng.choices(b"aab.c**??[[]]^-\\", k=rng.randint(1, 6)))
        return rng.choice({"name": NAMES, "value": VALUES}.get(kind, [kind.encode()]))

    templates = [part.strip() for line in listed.split("\n ") for part in line.split("|")]
    command = [word(kind) for kind in rng.choice([t for t in templates if t]).split(" ")]
    if rng.random() < 0.05 and command[0] not in (b"exec", b"scan"):
        command = rng.choice([command[:-1] or command, [*command, b"extra"]])
    return [rng.choice([command[0], command[0].upper()]), *command[1:]]


@pytest.mark.parametrize("seed", range(6))
def test_replies_are_those_of_redis(lab: Lab, seed: int) -> None:
    rng, servers = random.Random(seed), Servers(lab)
    clients = [servers.client(index) for index in range(CONNECTIONS)]
    for _ in range(STEPS):
        index, command = rng.randrange(CONNECTIONS), draw(rng, TEMPLATES)
        if clients[index].may_send(command):
            clients[index].compare(command, inline(command) if rng.random() < 0.2 else None)
            if b"subscribe" in command[0].lower() or command[0].lower() == b"reset":
                servers.share_subscriptions(index)
            else:
                servers.share_messages(index)


def test_key_events_are_those_of_redis(lab: Lab) -> None:
    rng, servers = random.Random(0), Servers(lab)
    watcher, *writers = (servers.client(index) for index in range(CONNECTIONS))
    watcher.compare([b"config", b"set", b"notify-keyspace-events", b"E$gx"])
    watcher.compare([b"psubscribe", b"__keyevent@*__:*"])
    for _ in range(STEPS // 2):
        index = rng.randrange(len(writers))
        writers[index].compare(draw(rng, WRITES))
        servers.share_messages(index + 1)
        expected = watcher.redis.exchange(b"", queues=False)[:-1]
        assert [watcher.agent.read() for _ in expected] == expected, writers[index].history[-1]
    watcher.compare([b"ping"])


def test_globs_match_what_they_match_in_redis(lab: Lab) -> None:
    rng, ports = random.Random(0), (lab.redis_server(), lab.agent("a").redis_port)
    client = Client(Connection(ports[0]), Connection(ports[1]))
    for _ in range(200):
        command = [b"set", bytes(rng.choices(b"abc-^]\\[*", k=rng.randint(1, 3))), b""]
        client.compare(command)
    for _ in range(3000):
        command = [b"keys", bytes(rng.choices(b"abc**?[[]]^-\\", k=rng.randint(0, 7)))]
        client.compare(command)


def test_broken_framing_gets_the_error_of_redis_and_ends_the_connection(lab: Lab) -> None:
    ports = lab.redis_server(), lab.agent("a").redis_port
    for request in [
        b"*x\r\n",
        b"*99999999999\r\n",
        b"*1\r\n+PING\r\n",
        b"*1\r\n$-1\r\n",
        b"*1\r\n$99999999999\r\n",
        b"*0\r\n*-1\r\nPING\r\nECHO 'a\r\n",
        b'ECHO "a"b\r\n',
        b"PING\r\nQUIT\r\nPING\r\n",
    ]:
        connections = [Connection(port) for port in ports]
        for connection in connections:
            connection.socket.sendall(request)
        expected, actual = (connection.stream.read() for connection in connections)
        assert actual == expected, request
