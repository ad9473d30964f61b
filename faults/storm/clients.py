"""The clients of one agent process. They record what they do and see in its `Life`."""

import json
import random
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from lab.agent import GAP_CHANNEL, Agent
from lab.resp import Redis
from storm.history import Delivery, Gap, Life, Write

TOPIC = "storm"
MESSAGES_A_SECOND = 5
WRITES_A_SECOND = 2
# One message in so many is large enough to travel in pieces.
LARGE_EVERY, LARGE_BYTES = 200, 150_000
KEYS = 20


class Clients:
    """A subscriber, a publisher and a writer. They wait out a freeze, and end with the agent."""

    def __init__(self, agent: Agent, life: Life, seed: int) -> None:
        self.agent = agent
        self.life = life
        self._random = random.Random(f"{seed} {life.id}")
        self._resting = threading.Event()
        subscriber = self._connect().subscribe(GAP_CHANNEL, TOPIC)
        self._subscriber = self._spawn(self._listen, subscriber)
        self._senders = [
            self._spawn(work, self._connect()) for work in (self._publish, self._write)
        ]

    def rest(self) -> None:
        """Asks the publisher and the writer to end."""
        self._resting.set()

    def busy(self) -> bool:
        return any(thread.is_alive() for thread in self._senders)

    def kill(self) -> None:
        if (status := self.agent.child.poll()) is not None:
            self.life.errors.append(f"the agent exited with status {status}")
        self.life.killed = True
        self.agent.kill()
        self.rest()
        for thread in [self._subscriber, *self._senders]:
            thread.join()

    def _connect(self) -> Redis:
        client = self.agent.redis()
        client.connection.settimeout(None)
        return client

    def _spawn(self, work: Callable[[Redis], None], client: Redis) -> threading.Thread:
        def guarded() -> None:
            try:
                with client:
                    work(client)
            except Exception as error:
                if not (self.life.killed and isinstance(error, OSError)):
                    self.life.errors.append(f"{work.__name__}: {error!r}")

        thread = threading.Thread(target=guarded, daemon=True)
        thread.start()
        return thread

    def _listen(self, client: Redis) -> None:
        listen(client, self.life)

    def _publish(self, client: Redis) -> None:
        while not self._resting.wait(1 / MESSAGES_A_SECOND):
            publish(client, self.life)

    def _write(self, client: Redis) -> None:
        """Writes to keys of its own, where any lost write shows, and to keys that all share."""
        life = self.life
        self._await_ready()
        while not self._resting.wait(1 / WRITES_A_SECOND):
            key = f"{self._random.choice([life.agent, 'shared'])}/{self._random.randrange(KEYS)}"
            value = f"{life.id} {len(life.writes)}" if self._random.random() < 0.75 else None
            write(client, life, key, value)

    def _await_ready(self) -> None:
        if self._await(lambda: self.agent.get("/v1/status")["joined"]):
            self.life.listening_at = time.monotonic()
        # Until its store has loaded, an agent rightly refuses a DEL.
        self._await(self.agent.is_ready)

    def _await(self, condition: Callable[[], bool]) -> bool:
        while not self._resting.wait(0.1):
            with suppress(TimeoutError):
                if condition():
                    return True
        return False


def publish(client: Redis, life: Life) -> None:
    """Publishes the life's next message."""
    life.sent_at.append(time.monotonic())
    client.call("PUBLISH", TOPIC, _payload(life.id, life.acknowledged))
    life.acknowledged += 1


def write(client: Redis, life: Life, key: str, value: str | None) -> None:
    life.writes.append(Write(key, value, acknowledged=False))
    client.call(*(("DEL", key) if value is None else ("SET", key, value)))
    life.writes[-1] = Write(key, value, acknowledged=True)


def listen(client: Redis, life: Life) -> None:
    """Records what a subscriber gets, until its connection ends."""
    while True:
        channel, payload = client.message()
        if channel == GAP_CHANNEL:
            gap = json.loads(payload)
            life.events.append(Gap(gap["origin"], gap["missed"]))
            continue
        publisher, number, _ = payload.split(" ")
        if payload != _payload(publisher, int(number)):
            raise ValueError(f"message {number} of {publisher} came damaged")
        life.events.append(Delivery(sys.intern(publisher), int(number)))


def _payload(publisher: str, number: int) -> str:
    filler = f"{publisher}#{number};"
    copies = LARGE_BYTES // len(filler) if number % LARGE_EVERY == LARGE_EVERY // 4 else 1
    return f"{publisher} {number} {filler * copies}"
