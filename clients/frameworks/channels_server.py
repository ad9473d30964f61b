"""channels_server.py REDIS_URL

A Django Channels server on the pub/sub layer. It prints its port. Each WebSocket client joins the
group that its path names, learns its own channel's name, and can send to a group or a channel.
"""

import socket
import sys
from typing import Any

import django
import uvicorn
from channels.generic.websocket import AsyncJsonWebsocketConsumer
from django.conf import settings


class Chat(AsyncJsonWebsocketConsumer):
    async def connect(self) -> None:
        await self.channel_layer.group_add(self.scope["path"].strip("/"), self.channel_name)
        await self.accept()
        await self.send(self.channel_name)

    async def receive_json(self, content: dict[str, str], **_options: Any) -> None:
        message = {"type": "news", "text": content["text"]}
        if "group" in content:
            await self.channel_layer.group_send(content["group"], message)
        else:
            await self.channel_layer.send(content["channel"], message)

    async def news(self, message: dict[str, str]) -> None:
        await self.send(message["text"])


layer = {
    "BACKEND": "channels_redis.pubsub.RedisPubSubChannelLayer",
    "CONFIG": {"hosts": [sys.argv[1]]},
}
settings.configure(CHANNEL_LAYERS={"default": layer})
django.setup()

listener = socket.create_server(("127.0.0.1", 0))
print(listener.getsockname()[1], flush=True)
config = uvicorn.Config(Chat.as_asgi(), ws="wsproto", lifespan="off", log_level="warning")
uvicorn.Server(config).run([listener])
