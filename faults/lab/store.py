"""Reads and writes many keys of an agent's store."""

from base64 import b64decode
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple, TypeVar
from urllib.parse import quote

from lab.agent import Agent

_BATCH = 1000
_T = TypeVar("_T")


class Entry(NamedTuple):
    value: bytes
    expires: bool


def entries(agent: Agent) -> dict[bytes, Entry]:
    """Every key, whatever its bytes."""
    found: dict[bytes, Entry] = {}
    path = "/v1/kv"
    while True:
        page = agent.get(path)
        for each in page["entries"]:
            found[_bytes(each, "key")] = Entry(_bytes(each, "value"), "ttl_ms" in each)
        if page["next"] is None:
            return found
        path = f"/v1/kv?cursor={page['next']}"


def wrong_entries(agents: Iterable[Agent], truth: Mapping[bytes, Entry]) -> str | None:
    """Describes the first agent's store that is not as expected, or returns None."""
    for agent in agents:
        held = entries(agent)
        if wrong := sorted(key for key in {*held, *truth} if held.get(key) != truth.get(key)):
            return f"{agent.name} is wrong about {len(wrong)} keys: {wrong[:5]}"
    return None


def put(agent: Agent, key: bytes, value: bytes) -> None:
    with agent.request("PUT", f"/v1/kv/{quote(key)}", value) as response:
        assert response.status < 300, f"{agent.name} refused {key[:50]!r}: {response.read()!r}"


def values(agent: Agent) -> dict[str, str]:
    """Every key and its value, which must be text."""
    found: dict[str, str] = {}
    with agent.redis() as client:
        for batch in _batches(client.strings("KEYS", "*")):
            found.update(zip(batch, client.strings("MGET", *batch), strict=True))
    return found


def run(agent: Agent, commands: Iterable[Sequence[str]], reply: bytes | int) -> None:
    """Runs Redis commands, each of which must get this reply."""
    with agent.redis() as client:
        for batch in _batches(commands):
            for command, got in zip(batch, client.pipeline(batch), strict=True):
                assert got == reply, f"{agent.name} answered {got!r} to {command[:4]}"


def set_all(agent: Agent, pairs: Mapping[str, str], *options: str) -> None:
    run(agent, (("SET", key, value, *options) for key, value in pairs.items()), b"OK")


def delete_all(agent: Agent, keys: Iterable[str]) -> None:
    """Deletes keys, which must all exist, in batches: the keys of one `DEL` share a disk sync."""
    for batch in _batches(keys):
        run(agent, [("DEL", *batch)], len(batch))


def wrong_counts(agents: Iterable[Agent], keys: int) -> dict[str, int]:
    """The key count of each agent, by name, whose count is not `keys`."""
    counts = {agent.name: agent.get("/v1/status")["store"]["keys"] for agent in agents}
    return {name: count for name, count in counts.items() if count != keys}


def _batches(items: Iterable[_T]) -> Iterator[list[_T]]:
    rest = iter(items)
    while batch := list(islice(rest, _BATCH)):
        yield batch


def _bytes(entry: Mapping[str, Any], field: str) -> bytes:
    return str(entry[field]).encode() if field in entry else b64decode(entry[f"{field}_base64"])
