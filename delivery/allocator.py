"""Having the C library reuse the memory of large buffers.

By default glibc returns it to the kernel as soon as it is freed, so each piece pays for a page
fault on every 4 kB. That takes longer than moving its bytes does.
"""

import contextlib
import ctypes
import sys

from whittlecdn.delivery.wire import MAX_PIECE_BYTES

MAX_UNUSED_BYTES = 32 * 2**20
"""The most that stays with the process, free, at the top of its heap."""

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def reuse_large_buffers() -> None:
    """It does nothing with another C library."""
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError, OSError):
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_MMAP_THRESHOLD, MAX_PIECE_BYTES)
            mallopt(_M_TRIM_THRESHOLD, MAX_UNUSED_BYTES)
