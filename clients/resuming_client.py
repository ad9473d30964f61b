"""resuming_client.py PORT CHANNEL

Prints each message of a channel. Only the connection's name makes it resume.
"""

import contextlib
import sys
import time

import redis

client = redis.Redis(
    "127.0.0.1", int(sys.argv[1]), client_name="resume:redis-py", decode_responses=True
)
events = client.pubsub()
events.subscribe(sys.argv[2])
while True:
    # The library subscribes again at the next read.
    with contextlib.suppress(redis.ConnectionError, redis.TimeoutError):
        for event in events.listen():
            if event["type"] == "message":
                print(event["data"], flush=True)
            else:
                print("subscribed", file=sys.stderr, flush=True)
    time.sleep(0.05)
