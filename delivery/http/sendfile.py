"""Sending part of a file to a client from the kernel's page cache, without copying it."""

import asyncio
import contextlib
import errno
import os
from dataclasses import dataclass

from aiohttp import web

_COPIED_BYTES = 2**14


@dataclass(frozen=True, slots=True)
class FileRange:
    """Bytes on disk. The file stays open only until the next chunk of its body is asked for."""

    fd: int
    span: range

    def __len__(self) -> int:
        return len(self.span)

    def read(self) -> bytes:
        data = os.pread(self.fd, len(self.span), self.span.start)
        if len(data) < len(self.span):
            raise OSError(errno.EIO, "a file has been cut short")
        return data


Chunk = bytes | bytearray | memoryview | FileRange


def bytes_of(chunk: Chunk) -> bytes | bytearray | memoryview:
    return chunk.read() if isinstance(chunk, FileRange) else chunk


async def send_some(request: web.BaseRequest, chunk: FileRange) -> int:
    """How many of its first bytes were sent. It waits while the client is not accepting any.

    `loop.sendfile` would hide that wait from the transport, and so from the limits on connections.
    Here a few bytes are written in the usual way when the socket is full, and those do the waiting.
    """
    transport, writer, sent = request.transport, request.writer, 0
    if transport and not (transport.is_closing() or transport.get_write_buffer_size()):
        with contextlib.suppress(OSError):  # The write below raises what matters.
            connection = transport.get_extra_info("socket").fileno()
            sent = os.sendfile(connection, chunk.fd, chunk.span.start, len(chunk))
    if sent:
        writer.output_size += sent
    else:
        if transport:
            transport.set_write_buffer_limits(0)
        data = FileRange(chunk.fd, chunk.span[:_COPIED_BYTES]).read()
        await writer.write(data)
        await writer.drain()
        sent = len(data)
    await asyncio.sleep(0)  # A quick client must leave the others their turns.
    return sent
