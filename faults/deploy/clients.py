"""The clients of one agent process in a deploy. They go on until its SIGTERM cuts them off."""

import math
import subprocess
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from http.client import HTTPException

from deploy.history import OLD_KEYS, Life
from lab.agent import EXIT_SECONDS, GAP_CHANNEL, PATIENCE_SECONDS, Agent
from lab.resp import RefusedError
from storm.clients import TOPIC, listen, publish, write

PAUSE_SECONDS = 0.05
READY_POLL_SECONDS = 0.005


class Clients:
    """A subscriber, a publisher, a reader of old keys, and a writer that waits for `/readyz`."""

    def __init__(self, agent: Agent, life: Life) -> None:
        self.agent = agent
        self.life = life
        self._ready = threading.Event()
        self._resting = threading.Event()
        self._publishing, self._writing = threading.Lock(), threading.Lock()
        self._terminated_at: float | None = None
        self._connections = ExitStack()
        self._subscriber, self._publisher, self._reader, self._writer = (
            self._connections.enter_context(agent.redis()) for _ in range(4)
        )
        self._subscriber.subscribe(GAP_CHANNEL, TOPIC).connection.settimeout(None)
        self._listener = self._spawn(self._listen)
        self._senders = [self._spawn(work) for work in (self._publish, self._read, self._write)]

    def await_ready(self) -> None:
        ready = self._ready.wait(PATIENCE_SECONDS)
        assert ready, f"{self.life.id} never got ready: {self.agent.last_words()}"

    def rest(self) -> None:
        """Ends all but the subscriber."""
        self._resting.set()
        for thread in self._senders:
            thread.join()

    def terminate(self) -> None:
        """Sends SIGTERM right after a write and a message, so that there is some to hand over."""
        if not self._resting.is_set():
            self._write_one()
            self._publish_one()
        self._terminated_at = time.monotonic()
        self.agent.child.terminate()

    def await_exit(self) -> None:
        assert self._terminated_at is not None
        record_exit(self.agent, self.life, self._terminated_at)
        self.rest()
        self._listener.join()
        self._connections.close()

    def _spawn(self, work: Callable[[], None]) -> threading.Thread:
        def guarded() -> None:
            try:
                work()
            except Exception as error:
                cut_off = isinstance(error, OSError | HTTPException | RefusedError)
                if not (cut_off and self._terminated_at):
                    self.life.errors.append(f"{work.__name__}: {error!r}")

        thread = threading.Thread(target=guarded, daemon=True)
        thread.start()
        return thread

    def _listen(self) -> None:
        listen(self._subscriber, self.life)

    def _publish(self) -> None:
        self._publish_one()
        while not self._resting.wait(PAUSE_SECONDS):
            self._publish_one()

    def _publish_one(self) -> None:
        with self._publishing:
            publish(self._publisher, self.life)

    def _read(self) -> None:
        """A node that is not ready may refuse to answer, but no node may answer wrongly."""
        while True:
            was_ready = self._ready.is_set()
            try:
                found = self._reader.strings("MGET", *OLD_KEYS)
            except RefusedError as error:
                if was_ready or not str(error).startswith("LOADING"):
                    raise
            else:
                assert found == list(OLD_KEYS.values()), (
                    f"{found.count('')} of {len(OLD_KEYS)} old keys read as nil, "
                    f"and /readyz says {200 if self.agent.is_ready() else 503}"
                )
            if self._resting.wait(2 * PAUSE_SECONDS):
                return

    def _write(self) -> None:
        while not self.agent.is_ready():
            time.sleep(READY_POLL_SECONDS)
        self._ready.set()
        while True:
            if self.life.listening_at == math.inf and self.agent.get("/v1/status")["joined"]:
                self.life.listening_at = time.monotonic()
            if self._resting.wait(PAUSE_SECONDS):
                return
            self._write_one()

    def _write_one(self) -> None:
        """Of every four writes, two make keys, one replaces a value and one deletes a key."""
        with self._writing:
            number = len(self.life.writes)
            key = f"{self.life.id}/{number // 4}/{number % 2}"
            write(self._writer, self.life, key, None if number % 4 == 3 else str(number))


def record_exit(agent: Agent, life: Life, terminated_at: float) -> None:
    """Waits for an agent that got SIGTERM. Only a short job may exit 1."""
    try:
        agent.child.wait(terminated_at + EXIT_SECONDS - time.monotonic())
    except subprocess.TimeoutExpired:
        life.errors.append(f"it still ran {EXIT_SECONDS} s after SIGTERM")
        agent.kill()
    life.exit_status = agent.child.returncode
    if life.exit_status not in ((0, 1) if life.is_job else (0,)):
        life.errors.append(f"it exited with status {life.exit_status}: {agent.last_words()}")
