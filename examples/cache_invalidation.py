#!/usr/bin/env python3
"""A cache in every process, kept true through the agent beside it. Needs `pip install redis`.

    python3 cache_invalidation.py read price.txt          # in any number of terminals
    python3 cache_invalidation.py write price.txt 42

A file stands in for the database. Add `--port` to use another agent of the cluster.
"""

import argparse
import contextlib
import json
import threading
import time
import uuid
from collections.abc import Callable
from pathlib import Path

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

CHANNEL = "cache.invalidate"
GAPS = "__rumorwire__:gap"
STATE = "__rumorwire__:state"


class Cache:
    """Remembers what `load` returns, until any process invalidates the key."""

    def __init__(self, port: int, load: Callable[[str], str]) -> None:
        self._load = load
        self._values: dict[str, str] = {}
        # False while invalidations cannot arrive. The values are kept then, but not used.
        self._is_connected = False
        # Held while loading, so that an invalidation cannot slip in before a stale value is kept.
        self._lock = threading.Lock()
        # With such a name, a new connection gets the messages that the last one missed.
        self._name = f"resume:cache-{uuid.uuid4()}"
        self._agent = connect(port, self._name)
        threading.Thread(target=self._listen, daemon=True).start()

    def get(self, key: str) -> str:
        with self._lock:
            if not self._is_connected:
                return self._load(key)
            if key not in self._values:
                self._values[key] = self._load(key)
            return self._values[key]

    def _listen(self) -> None:
        while True:
            lost = contextlib.suppress(redis.RedisError)
            with lost, self._agent.pubsub() as events:
                # An agent that lacks this key lacks the name's cursor too, and would start live.
                if not self._agent.exists(self._name):
                    self._handle(GAPS, "")
                events.subscribe(CHANNEL, GAPS, STATE)
                self._agent.set(self._name, "", ex=3600)
                for event in events.listen():
                    if event["type"] == "message":
                        self._handle(event["channel"], event["data"])
            self._is_connected = False
            time.sleep(1)

    def _handle(self, channel: str, data: str) -> None:
        with self._lock:
            if channel == CHANNEL:
                self._values.pop(data, None)
            elif channel == GAPS:
                self._values.clear()
                print("cleared the cache", flush=True)
            else:
                self._is_connected = json.loads(data)["state"] == "connected"


def connect(port: int, name: str | None = None) -> redis.Redis:
    """A client that reports a lost connection, instead of retrying in silence."""
    return redis.Redis(
        "127.0.0.1",
        port,
        client_name=name,
        decode_responses=True,
        socket_timeout=None,
        retry=Retry(NoBackoff(), 0),
    )


def read(port: int, file: str) -> None:
    def load(key: str) -> str:
        value = Path(key).read_text() if Path(key).exists() else "nothing"
        print(f"miss: {key} is {value}", flush=True)
        return value

    cache = Cache(port, load)
    while True:
        time.sleep(0.2)
        cache.get(file)


def write(port: int, file: str, value: str) -> None:
    Path(file).write_text(value)
    connect(port).publish(CHANNEL, file)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("action", choices=["read", "write"])
    parser.add_argument("file")
    parser.add_argument("value", nargs="?", default="")
    parser.add_argument("--port", type=int, default=7461, help="the agent's Redis port")
    args = parser.parse_args()
    if args.action == "read":
        read(args.port, args.file)
    else:
        write(args.port, args.file, args.value)


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        main()
