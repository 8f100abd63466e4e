"""One connection to a broker, from CONNECT until it is lost. All that knows of aiomqtt is here.

A connection is never reused: aiomqtt keeps stale state. Everything goes at QoS 0 and nothing is
retained, since the protocol repairs its own losses.
"""

import asyncio
import contextlib
import logging
import math
import secrets
import socket
import ssl
import statistics
from collections.abc import Callable, Sequence
from typing import Self

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from whittlecdn.broker.address import BrokerAddress
from whittlecdn.protocol.packets import Publication
from whittlecdn.scheduling.errors import InputError

CONNECT_TIMEOUT_S = 2.0
_KEEPALIVE_S = 15
_FILTERS_PER_SUBSCRIBE = 200
# aiomqtt walks all its pending calls on every publish, so keep them few.
_PUBLISHES_AT_ONCE = 32
_ECHOES = 9
_REFUSED_CREDENTIALS = {134, 135}

# paho reports through `logging` what we already raise.
_SILENT = logging.Logger(__name__, level=logging.CRITICAL)


class ConnectionLostError(Exception):
    """The broker cannot be reached just now; trying again may help."""


class Connection:
    def __init__(
        self, address: BrokerAddress, will: Publication, deliver: Callable[[str, bytes], None]
    ) -> None:
        """`deliver(topic, payload)` is called for every message, and must not raise."""
        self._address = address
        self._deliver = deliver
        self._echo_topic: str | None = None
        self._echoed = asyncio.Event()
        on_message = self._on_message

        class HandOver(asyncio.Queue[aiomqtt.Message]):
            """Stands in for aiomqtt's inbox, whose iterator makes a task for every message."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                on_message(item)

        self._client = aiomqtt.Client(
            address.host,
            address.port,
            # Never the same twice: a broker evicts the older of two clients with one id.
            identifier=f"whittle{secrets.token_hex(8)}",
            username=address.username,
            password=address.password,
            tls_context=address.tls_context(),
            will=aiomqtt.Will(*will),
            keepalive=_KEEPALIVE_S,
            timeout=CONNECT_TIMEOUT_S,
            queue_type=HandOver,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_SILENT,
        )
        # aiomqtt has no way to time out a TCP connect or to drop a dead socket; paho does.
        self._paho = self._client._client
        self._paho.connect_timeout = CONNECT_TIMEOUT_S
        self._paho.disable_logger()

    async def __aenter__(self) -> Self:
        try:
            await self._client.__aenter__()
        except BaseException as error:
            self._abort()
            if isinstance(error, aiomqtt.MqttError):
                raise self._explain(error) from None
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        try:
            with contextlib.suppress(aiomqtt.MqttError, TimeoutError):
                async with asyncio.timeout(0.2):
                    await self._client.__aexit__(None, None, None)
        finally:
            self._abort()

    async def subscribe(self, filters: Sequence[str]) -> None:
        for start in range(0, len(filters), _FILTERS_PER_SUBSCRIBE):
            some = filters[start : start + _FILTERS_PER_SUBSCRIBE]
            try:
                codes = await self._client.subscribe([(topic, 0) for topic in some])
            except aiomqtt.MqttError as error:
                raise ConnectionLostError(f"cannot subscribe: {error}") from None
            for topic, code in zip(some, codes, strict=False):
                if code == 0x80:
                    raise InputError(f"the broker at {self._address} denies reading {topic}")

    async def publish(self, publications: Sequence[Publication]) -> None:
        """Returns once the socket has taken them all, so a slow broker slows the caller."""
        publish = self._client.publish
        try:
            if len(publications) == 1:
                await publish(*publications[0], timeout=math.inf)
                return
            for start in range(0, len(publications), _PUBLISHES_AT_ONCE):
                some = publications[start : start + _PUBLISHES_AT_ONCE]
                await asyncio.gather(*(publish(*one, timeout=math.inf) for one in some))
        except aiomqtt.MqttError as error:
            raise ConnectionLostError(str(error)) from None

    async def round_trip_s(self, topic: str) -> float | None:
        """The median time for a message to come back, or None if it does not.

        At QoS 1 the broker writes twice in a row, which shows whether it leaves Nagle's
        algorithm on.
        """
        loop = asyncio.get_running_loop()
        self._echo_topic = topic
        await self.subscribe([topic])
        samples = []
        with contextlib.suppress(TimeoutError, aiomqtt.MqttError):
            async with asyncio.timeout(CONNECT_TIMEOUT_S):
                for _ in range(_ECHOES):
                    self._echoed.clear()
                    started = loop.time()
                    await self._client.publish(topic, qos=1)
                    await self._echoed.wait()
                    samples.append(loop.time() - started)
        return statistics.median(samples) if samples else None

    async def wait_until_lost(self) -> None:
        """Raises `ConnectionLostError` when the socket closes."""
        with contextlib.suppress(aiomqtt.MqttError):
            await anext(self._client.messages)
        raise ConnectionLostError("the broker closed the connection")

    def _on_message(self, message: aiomqtt.Message) -> None:
        if message.topic.value == self._echo_topic:
            self._echoed.set()
        # Agents retain nothing, so a retained message is a leftover of someone else's.
        elif not message.retain:
            self._deliver(message.topic.value, message.payload)

    def _abort(self) -> None:
        """paho then reads the end of the stream, and cleans up after itself."""
        if isinstance(stream := self._paho.socket(), socket.socket):
            with contextlib.suppress(OSError):
                stream.shutdown(socket.SHUT_RDWR)

    def _explain(self, error: aiomqtt.MqttError) -> Exception:
        """An `InputError` for what no retry will mend."""
        address, cause = self._address, error.__context__
        if isinstance(error, MqttConnectError) and error.rc in list(_REFUSED_CREDENTIALS):
            if address.username is None:
                return InputError(f"the broker at {address} needs a username and password")
            return InputError(
                f"the broker at {address} refused the username or password "
                f"of {address.username!r} (not authorized)"
            )
        if isinstance(cause, ssl.SSLCertVerificationError):
            return InputError(
                f"the certificate of the broker at {address} is not trusted: "
                f"{cause.verify_message.rstrip('.')}; check --ca-file and the host name"
            )
        if isinstance(cause, OSError) and not isinstance(cause, TimeoutError):
            hint = "; does it speak TLS?" if isinstance(cause, ssl.SSLError) else ""
            return ConnectionLostError(f"{cause.strerror or cause}{hint}")
        return ConnectionLostError("it does not answer as an MQTT broker")
