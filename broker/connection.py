"""One connection to a broker, from CONNECT until it is lost. All that knows of aiomqtt is here.

A connection is never reused: aiomqtt keeps stale state. Agents' messages go at QoS 0 and none is
retained, since the protocol repairs its own losses.

aiomqtt connects, subscribes and keeps alive. Agents' messages bypass it, and the paho client inside
it, in batches that `frames` packs and unpacks: those two spend several system calls and turns of
the event loop on each message.
"""

import asyncio
import contextlib
import logging
import secrets
import socket
import ssl
import statistics
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, Self, TypeVar

import aiomqtt
from paho.mqtt.client import MQTTMessage

from whittlecdn.broker import frames, refusals
from whittlecdn.broker.address import BrokerAddress
from whittlecdn.broker.refusals import ConnectionLostError
from whittlecdn.protocol.packets import Publication
from whittlecdn.scheduling.errors import InputError

T = TypeVar("T")

_ANSWER_TIMEOUT_S = 2.0
# RabbitMQ waits three seconds before it refuses a login.
_CONNACK_TIMEOUT_S = 4.0
_QUICK_TRY_S = 0.75
_KEEPALIVE_S = 15
_FEWEST_FILTERS, _MOST_FILTERS = 4, 256
_QUICK_SUBSCRIBE_S = 0.1
# More than a TLS record holds, since what is left of one would not wake the event loop again.
_READ_BYTES = 2**16
_FULL_SOCKET_WAIT_S = 0.002
_ECHOES = 9
_MARKER = b"marker"
# paho writes a packet of no known type as it stands, and keeps no record of it.
_NO_PACKET_TYPE = 0

# paho reports through `logging` what we already raise.
_SILENT = logging.Logger(__name__, level=logging.CRITICAL)


class Connection:
    """An async context manager that connects, publishes, and delivers what it subscribes to."""

    def __init__(
        self,
        node: BrokerAddress,
        will: Publication | None,
        deliver: Callable[[str, bytes], None],
        *,
        is_quick_try: bool = False,
    ) -> None:
        """`deliver(topic, payload)` is called for every message, and must not raise."""
        connect_timeout_s = _QUICK_TRY_S if is_quick_try else _ANSWER_TIMEOUT_S
        self.node = node
        self.echo_prefixes: tuple[str, ...] = ()
        """How our echo topics start. Their messages are not delivered."""
        self._deliver = deliver
        self._closed = asyncio.Event()
        self._answer = b""
        """The first bytes from the broker, which should be a CONNACK."""
        self._read_error: OSError | None = None
        self._echoes: asyncio.Queue[Publication | None] = asyncio.Queue()
        """Our own messages on the echo topic, and None for each receipt."""
        self._unpacker = frames.Unpacker()
        self._for_paho = bytearray()
        """A frame that we have read, and that paho is to handle."""
        self._has_ended = self._is_paused = False
        self._client = aiomqtt.Client(
            node.host,
            node.port,
            # Never the same twice: a broker evicts the older of two clients with one id.
            identifier=f"whittle{secrets.token_hex(8)}",
            username=node.username,
            password=node.password,
            tls_context=_tls_context(node, connect_timeout_s),
            will=aiomqtt.Will(*will) if will else None,
            keepalive=_KEEPALIVE_S,
            timeout=_QUICK_TRY_S if is_quick_try else _CONNACK_TIMEOUT_S,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_SILENT,
        )
        self._paho = self._client._client
        self._paho.connect_timeout = connect_timeout_s
        self._paho.disable_logger()
        self._is_aborted = False
        self._notice_closing()
        self._abort_if_opened_late()
        self._receive = self._paho._sock_recv
        vars(self._paho)["_sock_recv"] = self._receive_answer

    async def __aenter__(self) -> Self:
        try:
            await self._unless_closed(self._client.__aenter__())
        except BaseException as error:
            self._abort()
            if isinstance(error, aiomqtt.MqttError | ConnectionLostError):
                raise self._explain(error) from None
            raise
        vars(self._paho)["_sock_recv"] = self._receive_for_paho
        self._paho.on_message = self._on_message
        self._paho.on_publish = None
        # Without this callback paho writes at once, not on the event loop's next turn.
        self._paho.on_socket_register_write = None
        self._watch_socket()
        return self

    async def __aexit__(self, *_: object) -> None:
        try:
            with contextlib.suppress(aiomqtt.MqttError, TimeoutError):
                async with asyncio.timeout(0.2):
                    await self._client.__aexit__(None, None, None)
        finally:
            self._abort()

    @property
    def is_closed(self) -> bool:
        return self._closed.is_set()

    async def subscribe(self, filters: Sequence[str]) -> list[str]:
        """Returns those that the broker denies.

        A clustered broker's nodes agree on each filter in turn, which takes a round trip between
        them. So a request holds few filters, and more only while the answers are quick.
        """
        loop = asyncio.get_running_loop()
        denied: list[str] = []
        count = _FEWEST_FILTERS
        while filters:
            some, filters, started = filters[:count], filters[count:], loop.time()
            request = self._client.subscribe(
                [(each, 0) for each in some], timeout=_ANSWER_TIMEOUT_S
            )
            try:
                codes = await self._unless_closed(request)
            except (aiomqtt.MqttError, ConnectionLostError):
                raise refusals.of_subscribing(some, denied, closed=self.is_closed) from None
            denied += [each for each, code in zip(some, codes, strict=False) if code == 0x80]
            if loop.time() - started < _QUICK_SUBSCRIBE_S:
                count = min(2 * count, _MOST_FILTERS)
        return denied

    async def publish(self, publications: Sequence[Publication]) -> None:
        """Returns once the socket has taken them all, so a slow broker slows the caller."""
        paho = self._paho
        # Through paho's own queue, so that its pings cannot land inside a half-written frame.
        failed = paho._packet_queue(_NO_PACKET_TYPE, frames.pack(publications), mid=0, qos=0)
        while not failed and paho.want_write():
            await asyncio.sleep(_FULL_SOCKET_WAIT_S)
            failed = paho.loop_write()
        if failed:
            raise ConnectionLostError(refusals.CLOSED)

    def read_promptly(self) -> None:
        """From now on, deliver each message as soon as it comes. A new connection does."""
        if self._is_paused:
            self._is_paused = False
            self._watch_socket()

    async def read_after(self, delay_s: float) -> None:
        """Let messages gather, then deliver them. Later ones wait for this or `read_promptly`."""
        if not self._is_paused and (stream := self._stream):
            asyncio.get_running_loop().remove_reader(stream.fileno())
        self._is_paused = True
        await asyncio.sleep(delay_s)
        self._read()

    async def round_trip_s(self, topic: str) -> float | None:
        """The median time for a message to come back, or None if it does not.

        At QoS 1 the broker writes twice in a row, the message and a receipt, which shows
        whether it leaves Nagle's algorithm on.
        """
        loop = asyncio.get_running_loop()
        if await self.subscribe([topic]):
            return None
        self._paho.on_publish = lambda *_: self._echoes.put_nowait(None)
        samples = []
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_ANSWER_TIMEOUT_S):
                for _ in range(_ECHOES):
                    started = loop.time()
                    self._paho.publish(topic, qos=1)
                    for _ in "message", "receipt":
                        await self._unless_closed(self._echoes.get())
                    samples.append(loop.time() - started)
        self._paho.on_publish = None
        return statistics.median(samples) if samples else None

    async def echo(self, topic: str, plain_topic: str) -> str | None:
        """The topic on which a message to `topic` comes back, or None if the broker drops it.

        Both must be echo topics that we subscribe to. A message to `plain_topic` follows the first,
        which spares waiting for what was dropped. Raises `TimeoutError` if neither comes back.
        """
        payload, heard_on = secrets.token_bytes(8), None
        await self.publish(
            [Publication(topic, payload), Publication(plain_topic, payload + _MARKER)]
        )
        async with asyncio.timeout(_ANSWER_TIMEOUT_S):
            while True:
                message = await self._unless_closed(self._echoes.get())
                if message and message.payload == payload:
                    heard_on = message.topic
                elif message and message.payload == payload + _MARKER:
                    return heard_on

    async def wait_until_lost(self) -> None:
        """Raises `ConnectionLostError` when the socket closes."""
        await self._closed.wait()
        raise ConnectionLostError(refusals.CLOSED)

    @property
    def _stream(self) -> socket.socket | None:
        """None once it is closed."""
        return stream if isinstance(stream := self._paho.socket(), socket.socket) else None

    def _watch_socket(self) -> None:
        """In place of aiomqtt, which would have paho read one message at a time."""
        if stream := self._stream:
            asyncio.get_running_loop().add_reader(stream.fileno(), self._read)

    def _notice_closing(self) -> None:
        """aiomqtt itself waits out its timeout for an answer that can no longer come."""
        tell_aiomqtt: Any = self._paho.on_disconnect

        def on_disconnect(*arguments: Any) -> None:
            tell_aiomqtt(*arguments)
            self._closed.set()

        self._paho.on_disconnect = on_disconnect
        # asyncio would print aiomqtt's own record of the loss, as an exception that nobody read.
        self._client._disconnected.add_done_callback(lambda f: f.cancelled() or f.exception())

    def _abort_if_opened_late(self) -> None:
        """paho connects in a thread, which goes on when we are cancelled."""
        tell_aiomqtt: Any = self._paho.on_socket_open

        def on_socket_open(*arguments: Any) -> None:
            tell_aiomqtt(*arguments)
            if self._is_aborted:
                self._abort()

        self._paho.on_socket_open = on_socket_open

    async def _unless_closed(self, job: Coroutine[Any, Any, T]) -> T:
        """The job's result. Raises `ConnectionLostError` if the socket closes first."""
        task, closing = asyncio.create_task(job), asyncio.create_task(self._closed.wait())
        try:
            await asyncio.wait([task, closing], return_when=asyncio.FIRST_COMPLETED)
        finally:
            task.cancel()
            closing.cancel()
            await asyncio.gather(task, closing, return_exceptions=True)
        if task.cancelled():
            raise ConnectionLostError(refusals.CLOSED)
        return task.result()

    def _receive_answer(self, size: int) -> bytes:
        """Reads for paho until the CONNACK, and ends the stream at anything but an acceptance.

        paho reports some return codes, and every answer in another protocol, as one and the same.
        """
        try:
            data = self._receive(size)
        except OSError as error:
            self._read_error = None if isinstance(error, BlockingIOError) else error
            raise
        self._answer += data
        if refusals.may_be_acceptance(self._answer):
            return data
        with contextlib.suppress(OSError):
            self._answer += self._receive(refusals.QUOTED_BYTES)
        return b""

    def _read(self) -> None:
        """Deliver the messages that have come, and pass all other frames on to paho."""
        try:
            data = self._receive_waiting()
            received = self._unpacker.feed(data)
        except BlockingIOError:
            return
        except (OSError, frames.FramingError):
            data, received = b"", []
        for frame in received:
            if isinstance(frame, Publication):
                self._take(frame)
            else:
                self._for_paho += frame
                if self._paho.loop_read():
                    return
        if not data:
            self._has_ended = True
            self._paho.loop_read()

    def _receive_waiting(self) -> bytes:
        """Empty at the end of the stream. Raises `BlockingIOError` if nothing has come."""
        data = self._receive(_READ_BYTES)
        if isinstance(self._stream, ssl.SSLSocket):
            # TLS gives one whole record for each read, and a broker may send one for each message.
            with contextlib.suppress(BlockingIOError):
                while 0 < len(data) < _READ_BYTES and (record := self._receive(_READ_BYTES)):
                    data += record
        return data

    def _receive_for_paho(self, size: int) -> bytes:
        """Stands in for paho's read of the socket, once connected."""
        if not self._for_paho and not self._has_ended:
            raise BlockingIOError
        data = bytes(self._for_paho[:size])
        del self._for_paho[:size]
        return data

    def _on_message(self, _client: object, _userdata: object, message: MQTTMessage) -> None:
        """Only for a message with a flag set, or a QoS above 0."""
        # Agents retain nothing, so a retained message is a leftover of someone else's.
        if not message.retain:
            self._take(Publication(message.topic, bytes(message.payload)))

    def _take(self, message: Publication) -> None:
        if message.topic.startswith(self.echo_prefixes):
            self._echoes.put_nowait(message)
        else:
            self._deliver(*message)

    def _abort(self) -> None:
        """Shut the socket down. paho then reads the end of the stream, and cleans up."""
        self._is_aborted = True
        self.read_promptly()
        if stream := self._stream:
            with contextlib.suppress(OSError):
                stream.shutdown(socket.SHUT_RDWR)

    def _explain(self, error: Exception) -> ConnectionLostError:
        cause = self._read_error or error.__context__
        return refusals.of_connecting(self.node, self._answer, cause, closed=self.is_closed)


def _tls_context(node: BrokerAddress, timeout_s: float) -> ssl.SSLContext | None:
    """With a limit on the handshake, to which paho would give a whole keep-alive interval."""

    class ImpatientSocket(ssl.SSLSocket):
        """Gives up on a node that accepts the connection and then says nothing."""

        def do_handshake(self, block: bool = False) -> None:
            self.settimeout(timeout_s)
            super().do_handshake(block)

    try:
        context = node.tls_context()
    except InputError as error:
        # The file is read for each connection, and may be missing while it is being renewed.
        raise refusals.RefusedError(str(error)) from None
    if context:
        context.sslsocket_class = ImpatientSocket
    return context
