"""One connection to a broker, from CONNECT until it is lost. All that knows of aiomqtt is here.

A connection is never reused: aiomqtt keeps stale state. Agents' messages go at QoS 0 and none is
retained, since the protocol repairs its own losses.

aiomqtt connects, subscribes and keeps alive. Messages go straight to and from the paho client
inside it, because aiomqtt spends several turns of the event loop on each.
"""

import asyncio
import contextlib
import logging
import secrets
import socket
import ssl
import statistics
from collections.abc import Callable, Sequence
from typing import Self

import aiomqtt
from aiomqtt.exceptions import MqttConnectError
from paho.mqtt.client import MQTTMessage

from whittlecdn.broker.address import BrokerAddress
from whittlecdn.protocol.packets import Publication
from whittlecdn.scheduling.errors import InputError

CONNECT_TIMEOUT_S = 2.0
_KEEPALIVE_S = 15
_FILTERS_PER_SUBSCRIBE = 200
_READS_AT_ONCE = 256
_FULL_SOCKET_WAIT_S = 0.002
_ECHOES = 9
_REFUSED_CREDENTIALS = {134, 135}
_CLOSED = "the broker closed the connection"

# paho reports through `logging` what we already raise.
_SILENT = logging.Logger(__name__, level=logging.CRITICAL)


class ConnectionLostError(Exception):
    """The broker cannot be reached just now; trying again may help."""


class Connection:
    """An async context manager that connects, publishes, and delivers what it subscribes to."""

    def __init__(
        self, address: BrokerAddress, will: Publication, deliver: Callable[[str, bytes], None]
    ) -> None:
        """`deliver(topic, payload)` is called for every message, and must not raise."""
        self._address = address
        self._deliver = deliver
        self._echo_topic: str | None = None
        self._replies = asyncio.Semaphore(0)
        self._received = 0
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
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_SILENT,
        )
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
        self._paho.on_message = self._on_message
        self._paho.on_publish = None
        # Without this callback paho writes at once, not on the event loop's next turn.
        self._paho.on_socket_register_write = None
        if isinstance(stream := self._paho.socket(), socket.socket):
            asyncio.get_running_loop().add_reader(stream.fileno(), self._read, stream)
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
        paho = self._paho
        for topic, payload in publications:
            failed = paho.publish(topic, payload).rc
            while not failed and paho.want_write():
                await asyncio.sleep(_FULL_SOCKET_WAIT_S)
                failed = paho.loop_write()
            if failed:
                raise ConnectionLostError(_CLOSED)

    async def round_trip_s(self, topic: str) -> float | None:
        """The median time for a message to come back, or None if it does not.

        At QoS 1 the broker writes twice in a row, the message and a receipt, which shows
        whether it leaves Nagle's algorithm on.
        """
        loop = asyncio.get_running_loop()
        self._echo_topic = topic
        await self.subscribe([topic])
        self._paho.on_publish = lambda *_: self._replies.release()
        samples = []
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(CONNECT_TIMEOUT_S):
                for _ in range(_ECHOES):
                    started = loop.time()
                    self._paho.publish(topic, qos=1)
                    await self._replies.acquire()
                    await self._replies.acquire()
                    samples.append(loop.time() - started)
        self._paho.on_publish = None
        return statistics.median(samples) if samples else None

    async def wait_until_lost(self) -> None:
        """Raises `ConnectionLostError` when the socket closes."""
        with contextlib.suppress(aiomqtt.MqttError):
            await anext(self._client.messages)
        raise ConnectionLostError(_CLOSED)

    def _read(self, stream: socket.socket) -> None:
        """Read a batch of messages; aiomqtt would read one for each turn of the event loop."""
        stop_at = self._received + _READS_AT_ONCE
        while True:
            before = self._received
            if self._paho.loop_read():
                return
            # What TLS has already decrypted will not wake the event loop again.
            held = isinstance(stream, ssl.SSLSocket) and stream.pending()
            if not held and not before < self._received < stop_at:
                return

    def _on_message(self, _client: object, _userdata: object, message: MQTTMessage) -> None:
        self._received += 1
        if (topic := message.topic) == self._echo_topic:
            self._replies.release()
        # Agents retain nothing, so a retained message is a leftover of someone else's.
        elif not message.retain:
            self._deliver(topic, bytes(message.payload))

    def _abort(self) -> None:
        """Shut the socket down. paho then reads the end of the stream, and cleans up."""
        if isinstance(stream := self._paho.socket(), socket.socket):
            with contextlib.suppress(OSError):
                stream.shutdown(socket.SHUT_RDWR)

    def _explain(self, error: aiomqtt.MqttError) -> Exception:
        """An `InputError` if trying again cannot help, and otherwise a `ConnectionLostError`."""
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
