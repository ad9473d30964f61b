"""A data directory that a release wrote is opened by the present build."""

import random
import time
from pathlib import Path

from lab import store
from lab.agent import PATIENCE_SECONDS, PEER_PORT, Agent, Cluster, not_ready, wrong_members
from lab.network import Network
from lab.process import wait_until
from releases import keyring

TOMBSTONE_SECONDS = 3
LASTING_SECONDS = 1000
BRIEF_SECONDS = 2
VALUES = {
    b"empty": b"",
    "ключ/🔑".encode(): "значение\r\n".encode(),
    b"\x00\xff binary": bytes(range(256)),
    b"long " + b"k" * 10_000: b"its key is long",
    b"largest": random.Random(0).randbytes(4 << 20),
}
PLAIN = {f"plain/{number}": str(number) for number in range(2000)}
DORMANT = {f"dormant/{number}": "obsolete" for number in range(500)}
DELETED = {f"deleted/{number}": "obsolete" for number in range(100)}


def run(cluster: Cluster, released: Path) -> None:
    """Reopens agent `keeper`'s directory. `stale` misses deletions; only `keeper` knows `peer`."""
    with Network(3) as network:
        hosts = dict(zip(("keeper", "stale", "peer"), network.hosts, strict=True))

        def start(name: str, *flags: str, binary: Path | None = released) -> Agent:
            flags += (f"--tombstone-time={TOMBSTONE_SECONDS}s",)
            if name != "peer":
                flags += (f"--data-dir={cluster.directory / name}",)
            host = hosts[name]
            return cluster.start(
                name, host, *flags, bind=f"{host.address}:{PEER_PORT}", binary=binary
            )

        keeper = start("keeper")
        join = f"--join={keeper.addresses['peer']}"
        stale, peer = start("stale", join), start("peer", join)
        agents = [keeper, stale, peer]
        _meet(agents)
        first_key = cluster.key_file.read_text()
        keyring.rotate(cluster, agents, agents)
        rotated_key, fingerprint = cluster.key_file.read_text(), keyring.key_in_use(keeper, agents)

        truth = _fill(keeper, stale)
        lasting_until = time.monotonic() + LASTING_SECONDS
        store.set_all(keeper, {"lasting": "for now"}, "EX", str(LASTING_SECONDS))
        store.set_all(keeper, {"brief": "gone soon"}, "EX", str(BRIEF_SECONDS))
        truth[b"lasting"] = store.Entry(b"for now", expires=True)
        keeper.stop()
        peer.kill()
        # The brief key runs out while no agent runs.
        time.sleep(BRIEF_SECONDS)

        # `keeper` restarts alone, with no seed and only the removed cluster key in its settings.
        cluster.key_file.write_text(first_key)
        keeper = start("keeper", binary=None)
        _meet([keeper])
        assert not (wrong := store.wrong_entries([keeper], truth)), wrong
        with keeper.redis() as client:
            left = client.call("TTL", "lasting")
        due = lasting_until - time.monotonic()
        assert isinstance(left, int) and abs(left - due) < 1.5, f"{left!r} s left, not {due:.0f}"
        certificates = keeper.get("/v1/status")["store"]["certificates"]
        assert certificates >= len(DORMANT) + len(DELETED), f"{certificates} certificates"

        # `peer` has no disk and no seed, so `keeper` must dial it, with the rotated key.
        cluster.key_file.write_text(rotated_key)
        peer = start("peer")
        _meet([keeper, peer])
        assert keyring.key_in_use(keeper, [keeper, peer]) == fingerprint

        agents = [keeper, peer, start("stale", join, binary=None)]
        _meet(agents)
        wait_until(
            "the certificates cancel the obsolete keys",
            PATIENCE_SECONDS,
            lambda: store.wrong_entries(agents, truth),
        )


def _fill(keeper: Agent, stale: Agent) -> dict[bytes, store.Entry]:
    """Writes keys, stops `stale`, and deletes some. Returns what is left."""
    for key, value in VALUES.items():
        store.put(keeper, key, value)
    store.set_all(keeper, PLAIN | DORMANT | DELETED)
    count = len(VALUES) + len(PLAIN | DORMANT | DELETED)
    wait_until("the keys spread", PATIENCE_SECONDS, lambda: store.wrong_counts([stale], count))
    stale.stop()
    store.delete_all(keeper, DORMANT)
    # No client can see a tombstone go dormant. The extra second is for the sweep.
    time.sleep(TOMBSTONE_SECONDS + 1)
    store.delete_all(keeper, DELETED)
    left = VALUES | {key.encode(): value.encode() for key, value in PLAIN.items()}
    return {key: store.Entry(value, expires=False) for key, value in left.items()}


def _meet(agents: list[Agent]) -> None:
    wait_until("they meet", PATIENCE_SECONDS, lambda: wrong_members(agents) or not_ready(agents))
