"""A plain MQTT client that tries each topic given, and prints those that the broker delivered.

It is run as `python -c SOURCE`, in a container or not, and logs in as an agent there would.
"""

import asyncio
import json
import os
import secrets
import sys
from pathlib import Path
from urllib.parse import urlsplit

import aiomqtt


async def delivered(topics):
    broker = urlsplit(os.environ["WHITTLECDN_BROKER"])
    user = os.environ.get("WHITTLECDN_USERNAME") or None
    password = Path(os.environ["WHITTLECDN_PASSWORD_FILE"]).read_text() if user else None  # noqa: ASYNC240
    mark = secrets.token_bytes(8)
    # A denied publish looks successful, so a last, allowed, one shows when to stop waiting.
    last = f"whittlecdn/v1/probe/{user}/echo/last"
    heard = []
    async with aiomqtt.Client(broker.hostname, broker.port, username=user, password=password) as c:
        await c.subscribe("whittlecdn/#")
        for topic in [*topics, last]:
            await c.publish(topic, mark)
        async for message in c.messages:
            if message.payload == mark:
                if message.topic.value == last:
                    break
                heard.append(message.topic.value)
    return heard


if __name__ == "__main__":
    print(json.dumps(asyncio.run(asyncio.wait_for(delivered(sys.argv[1:]), 30))))
