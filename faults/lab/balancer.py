"""One port in front of several agents, as a load balancer or a Kubernetes service gives."""

import random
import socket
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Self


class Balancer:
    """Leads each connection to any of `ports` on loopback that accepts it."""

    def __init__(self, ports: Sequence[int], dice: random.Random) -> None:
        self._ports, self._dice = ports, dice
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port: int = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                threading.Thread(target=self._serve, args=(client,), daemon=True).start()

    def _serve(self, client: socket.socket) -> None:
        with client:
            for port in self._dice.sample(self._ports, len(self._ports)):
                with suppress(OSError), socket.create_connection(("127.0.0.1", port)) as agent:
                    requests = threading.Thread(target=_copy, args=(client, agent), daemon=True)
                    requests.start()
                    _copy(agent, client)
                    requests.join()
                    return


def _copy(source: socket.socket, sink: socket.socket) -> None:
    with suppress(OSError):
        while piece := source.recv(65536):
            sink.sendall(piece)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_WR)
