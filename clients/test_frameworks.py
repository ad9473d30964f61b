"""Unchanged frameworks, each as three servers from frameworks/.

Every test runs twice: with an agent for each server, and with one redis-server for all three. If
both runs fail, suspect the test or the framework.
"""

import json
import sys
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from http.client import HTTPConnection
from typing import Any

import pytest
import redis
import socketio
import websocket

from processes import DEADLINE_SECONDS, ROOT, Lab, wait_until

# Not the default, so that every framework must SELECT it.
DATABASE = 1


@dataclass
class Site:
    """The Redis port of each of three servers."""

    lab: Lab
    redis_ports: list[int]

    def serve(self, file: str, *args: str) -> list[int]:
        """Starts three servers and returns their ports. Each gets a Redis URL, a name and args."""
        command = ["node" if file.endswith(".js") else sys.executable]
        command.append(str(ROOT / "clients/frameworks" / file))
        servers = [
            self.lab.start(*command, f"redis://127.0.0.1:{port}/{DATABASE}", f"s{index}", *args)
            for index, port in enumerate(self.redis_ports)
        ]
        for server in servers:
            server.wait_for("\n")
        return [int(server.output()) for server in servers]

    def views(self, database: int = DATABASE) -> list[redis.Redis]:
        """Redis as each server sees it."""
        return [
            self.lab.enter_context(redis.Redis("127.0.0.1", port, database, decode_responses=True))
            for port in self.redis_ports
        ]

    def wait_everywhere(self, what: str, condition: Callable[[redis.Redis], object]) -> None:
        views = self.views()
        wait_until(f"{what} everywhere", lambda: all(condition(view) for view in views))

    def wait_for_subscribers(self, channel: str, count: int, sharded: bool = False) -> None:
        def counted(view: redis.Redis) -> bool:
            numsub = view.pubsub_shardnumsub if sharded else view.pubsub_numsub
            return bool(numsub(channel)[0][1] == count)

        self.wait_everywhere(f"{channel} has {count} subscribers", counted)


@pytest.fixture(params=["agents", "redis"])
def site(lab: Lab, request: pytest.FixtureRequest, monkeypatch: pytest.MonkeyPatch) -> Site:
    # The WebSocket client would otherwise use a proxy that the environment names.
    monkeypatch.setenv("no_proxy", "*")
    if request.param == "redis":
        return Site(lab, [lab.redis_server()] * 3)
    agents = lab.cluster(3, "--subscriber-counts", "cluster")
    return Site(lab, [agent.redis_port for agent in agents])


class Visitor:
    """A Socket.IO client that keeps its news and answers questions. It ends with its server."""

    def __init__(self, port: int, name: str) -> None:
        self.news: list[str] = []
        self._client = socketio.Client(reconnection=False, handle_sigint=False)
        self._client.on("news", self.news.append)
        self._client.on("question", lambda text: f"{name} heard {text}")
        url = f"http://127.0.0.1:{port}"
        self._client.connect(url, transports=["websocket"], wait_timeout=DEADLINE_SECONDS)
        self.id: str = self._client.get_sid()

    def call(self, event: str, *args: str) -> Any:
        return self._client.call(event, args, timeout=DEADLINE_SECONDS)


def visit(ports: list[int]) -> list[Visitor]:
    """The clients c0, c1 and so on, one for each port."""
    return [Visitor(port, f"c{index}") for index, port in enumerate(ports)]


def start_socket_io(site: Site, adapter: str) -> list[int]:
    """Returns once the adapter's channels for requests and responses are counted."""
    ports = site.serve("socketio-server.js", adapter)
    if adapter == "sharded":
        site.wait_for_subscribers("socket.io#/#", 3, sharded=True)
        site.wait_everywhere(
            "each server has its channel for responses",
            lambda view: len(view.pubsub_shardchannels("socket.io#/#?*")) == 3,
        )
    else:
        site.wait_for_subscribers("socket.io-request#/#", 3)
        site.wait_for_subscribers("socket.io-response#/#", 3)
    return ports


def check_rooms(ports: list[int], wait_for_rooms: Callable[[], None]) -> None:
    """Red has members on two servers, and blue on one, which it shares with a member of red."""
    visitors = visit([*ports, ports[2]])
    outsider, red, other_red, blue = visitors
    for member, room in (red, "red"), (other_red, "red"), (blue, "blue"):
        assert member.call("join", room) is True
    wait_for_rooms()

    assert outsider.call("tell room", "red", "for red") is True
    assert outsider.call("tell room", "blue", "for blue") is True
    # News for the wrong room would come before this.
    assert outsider.call("tell all", "the end") is True

    expected = [
        ["the end"],
        ["for red", "the end"],
        ["for red", "the end"],
        ["for blue", "the end"],
    ]
    wait_until(
        "all have their news",
        lambda: all(set(one.news) >= set(due) for one, due in zip(visitors, expected, strict=True)),
    )
    # The client handles each event in a thread of its own, so their order is lost.
    assert [sorted(visitor.news) for visitor in visitors] == expected


@pytest.mark.parametrize("adapter", ["classic", "sharded"])
def test_socket_io_broadcasts_to_rooms(site: Site, adapter: str) -> None:
    def wait_for_rooms() -> None:
        # The classic adapter has one pattern for all rooms.
        if adapter == "sharded":
            site.wait_for_subscribers("socket.io#/#red#", 2, sharded=True)
            site.wait_for_subscribers("socket.io#/#blue#", 1, sharded=True)

    check_rooms(start_socket_io(site, adapter), wait_for_rooms)


@pytest.mark.parametrize("adapter", ["classic", "sharded"])
def test_socket_io_gathers_answers_from_every_server(site: Site, adapter: str) -> None:
    """The adapter waits for as many servers as Redis counts, so a low count loses answers."""
    visitors = visit(start_socket_io(site, adapter))
    sockets = [[f"s{index}", visitor.id] for index, visitor in enumerate(visitors)]

    def answers(visitor: Visitor, *request: str) -> list[object]:
        result = visitor.call(*request)
        assert isinstance(result, list), result
        return sorted(result)

    for asker, visitor in enumerate(visitors):
        assert answers(visitor, "fetch sockets") == sockets
        text = f"question {asker}"
        others = [f"s{index} heard {text}" for index in range(3) if index != asker]
        assert answers(visitor, "ask servers", text) == others
        clients = [f"c{index} heard {text}" for index in range(3)]
        assert answers(visitor, "ask clients", text) == clients


def test_python_socketio_broadcasts_to_rooms(site: Site) -> None:
    # A server subscribes when its first client connects. All rooms share that channel.
    ports = site.serve("socketio_server.py")
    check_rooms(ports, lambda: site.wait_for_subscribers("socketio", 3))


def test_django_channels_sends_to_groups_and_to_single_channels(site: Site) -> None:
    clients = [
        websocket.create_connection(f"ws://127.0.0.1:{port}/{group}", DEADLINE_SECONDS)
        for port, group in zip(
            site.serve("channels_server.py"), ["blue", "red", "red"], strict=True
        )
    ]
    for client in clients:
        site.lab.enter_context(closing(client))
    blue, red, other_red = clients
    channels = [str(client.recv()) for client in clients]
    for channel in [*channels, "asgi__group__blue"]:
        site.wait_for_subscribers(channel, 1)
    site.wait_for_subscribers("asgi__group__red", 2)

    blue.send(json.dumps({"group": "red", "text": "for red"}))
    assert [red.recv(), other_red.recv()] == ["for red", "for red"]
    red.send(json.dumps({"group": "blue", "text": "for blue"}))
    assert blue.recv() == "for blue"

    # Each sends to the next. A message that had gone astray would be read here instead.
    for index, client in enumerate(clients):
        clients[index - 1].send(json.dumps({"channel": channels[index], "text": f"for {index}"}))
        assert client.recv() == f"for {index}"


def test_express_shares_a_login_until_the_logout(site: Site) -> None:
    ports = site.serve("express-server.js")
    headers: dict[str, str] = {}

    def browse(port: int, method: str, path: str) -> str:
        with closing(HTTPConnection("127.0.0.1", port, DEADLINE_SECONDS)) as connection:
            connection.request(method, path, headers=headers)
            response = connection.getresponse()
            body = response.read().decode()
        assert response.status == 200, body
        if cookie := response.getheader("Set-Cookie"):
            headers["Cookie"] = cookie.split(";")[0]
        return body

    def users() -> list[str]:
        return [browse(port, "GET", "/user") for port in ports]

    assert users() == ["unknown"] * 3
    assert browse(ports[0], "POST", "/login/ada") == "welcome"
    first = site.views()[0]
    [key] = first.keys("sess:*")
    site.wait_everywhere("the session is stored", lambda view: view.exists(key))
    assert [view.keys() for view in site.views(database=0)] == [[]] * 3

    # Age the session. A request to another server touches it, which gives it a full hour again.
    assert first.expire(key, 600)
    site.wait_everywhere("the session has aged", lambda view: 0 < view.ttl(key) <= 600)
    assert browse(ports[1], "GET", "/user") == "ada"
    site.wait_everywhere("the session is renewed", lambda view: 3000 < view.ttl(key) <= 3600)
    assert users() == ["ada"] * 3

    # The browser keeps sending its cookie.
    assert browse(ports[2], "POST", "/logout") == "goodbye"
    site.wait_everywhere("the session is gone", lambda view: not view.exists(key))
    assert users() == ["unknown"] * 3
