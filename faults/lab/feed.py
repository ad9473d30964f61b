"""Numbered messages at a steady rate, and when each of them reaches each subscriber."""

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass

from lab.agent import GAP_CHANNEL, Agent
from lab.resp import Redis


@dataclass(frozen=True)
class Feed:
    topic: str
    size: int
    count: int
    per_second: int
    burst: int = 1

    def payload(self, number: int) -> str:
        return f"{number} ".ljust(self.size, "x")

    def bursts(self) -> Iterator[range]:
        """The numbers of each burst, once it is due."""
        began = time.monotonic()
        for first in range(0, self.count, self.burst):
            time.sleep(max(0, began + first / self.per_second - time.monotonic()))
            yield range(first, min(first + self.burst, self.count))

    def run(self, sender: Agent, receivers: Sequence[Agent]) -> dict[Agent, list[float]]:
        """Each message's latency at each receiver. All must come once, in order and with no gap."""
        with ExitStack() as stack, ThreadPoolExecutor(len(receivers)) as pool:
            clients = [stack.enter_context(agent.redis()) for agent in receivers]
            for client in clients:
                client.subscribe(GAP_CHANNEL, self.topic)
            arrivals = pool.map(self._receive, receivers, clients)
            sent = self._send(sender)
            return {
                agent: [end - start for start, end in zip(sent, times, strict=True)]
                for agent, times in zip(receivers, arrivals, strict=True)
            }

    def _send(self, agent: Agent) -> list[float]:
        times: list[float] = []
        with agent.redis() as client:
            for numbers in self.bursts():
                times += [time.monotonic()] * len(numbers)
                client.pipeline(("PUBLISH", self.topic, self.payload(at)) for at in numbers)
        return times

    def _receive(self, agent: Agent, client: Redis) -> list[float]:
        times = []
        # Closing the connection on a failure keeps the publisher from waiting for it.
        with client:
            for number in range(self.count):
                due = f"message {number} of {self.topic}"
                try:
                    _, payload = client.message()
                except OSError as error:
                    raise AssertionError(f"{agent.name} did not get {due}") from error
                times.append(time.monotonic())
                assert payload == self.payload(number), f"{agent.name}: {payload[:80]} for {due}"
        return times
