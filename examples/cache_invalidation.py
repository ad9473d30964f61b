#!/usr/bin/env python3
"""A cache in every process, kept true through the agent beside it. Needs `pip install redis`.

    python3 cache_invalidation.py read price.txt          # in any number of terminals
    python3 cache_invalidation.py write price.txt 42

A file stands in for the database. Add `--port` to use another agent of the cluster.
"""

import argparse
import contextlib
import threading
import time
from collections.abc import Callable
from pathlib import Path

import redis

CHANNEL = "cache.invalidate"
GAPS = "__rumorwire__:gap"


class Cache:
    """Remembers what `load` returns, until any process invalidates the key."""

    def __init__(self, agent: redis.Redis, load: Callable[[str], str]) -> None:
        self._load = load
        self._values: dict[str, str] = {}
        self._listening = False
        # Held while loading, so that an invalidation cannot slip in before a stale value is kept.
        self._lock = threading.Lock()
        threading.Thread(target=self._listen, args=(agent,), daemon=True).start()

    def get(self, key: str) -> str:
        with self._lock:
            if key not in self._values or not self._listening:
                self._values[key] = self._load(key)
            return self._values[key]

    def _listen(self, agent: redis.Redis) -> None:
        while True:
            lost = contextlib.suppress(redis.ConnectionError, redis.TimeoutError)
            with lost, agent.pubsub() as events:
                events.subscribe(CHANNEL, GAPS)
                for event in events.listen():
                    with self._lock:
                        if event["type"] == "message" and event["channel"] == CHANNEL:
                            self._values.pop(event["data"], None)
                        else:
                            # After a gap or a new connection, any key may be stale.
                            self._values.clear()
                            self._listening = True
            self._listening = False
            time.sleep(1)


def read(agent: redis.Redis, file: str) -> None:
    def load(key: str) -> str:
        value = Path(key).read_text() if Path(key).exists() else "nothing"
        print(f"miss: {key} is {value}", flush=True)
        return value

    cache = Cache(agent, load)
    while True:
        time.sleep(0.2)
        cache.get(file)


def write(agent: redis.Redis, file: str, value: str) -> None:
    Path(file).write_text(value)
    agent.publish(CHANNEL, file)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("action", choices=["read", "write"])
    parser.add_argument("file")
    parser.add_argument("value", nargs="?", default="")
    parser.add_argument("--port", type=int, default=7461, help="the agent's Redis port")
    args = parser.parse_args()
    agent = redis.Redis("127.0.0.1", args.port, decode_responses=True, socket_timeout=None)
    if args.action == "read":
        read(agent, args.file)
    else:
        write(agent, args.file, args.value)


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        main()
