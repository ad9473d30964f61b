"""socketio_server.py REDIS_URL

A python-socketio server whose clients join rooms and send news. It prints its port.
"""

import sys

import socketio
from werkzeug.serving import make_server

io = socketio.Server(async_mode="threading", client_manager=socketio.RedisManager(sys.argv[1]))


def join(client: str, room: str) -> bool:
    io.enter_room(client, room)
    return True


def tell_room(_client: str, room: str, text: str) -> bool:
    io.emit("news", text, to=room)
    return True


def tell_all(_client: str, text: str) -> bool:
    io.emit("news", text)
    return True


io.on("join", join)
io.on("tell room", tell_room)
io.on("tell all", tell_all)

http = make_server("127.0.0.1", 0, socketio.WSGIApp(io), threaded=True)
print(http.port, flush=True)
http.serve_forever()
