"""Content codings. The work leaves the event loop when there is much of it."""

import asyncio
import zlib
from collections.abc import Callable
from typing import TypeVar

import zstandard

T = TypeVar("T")

_GZIP = 16 + zlib.MAX_WBITS
_DONE_ON_THE_LOOP = 32 * 1024


async def off_the_loop(size: int, work: Callable[[], T]) -> T:
    return work() if size <= _DONE_ON_THE_LOOP else await asyncio.to_thread(work)


class Encoder:
    def __init__(self, coding: str) -> None:
        self._stream = (
            zlib.compressobj(5, wbits=_GZIP) if coding == "gzip" else zstandard.ZstdCompressor().compressobj()
        )
        self._flush_so_far = zlib.Z_SYNC_FLUSH if coding == "gzip" else zstandard.COMPRESSOBJ_FLUSH_BLOCK

    async def encode(self, data: bytes, last: bool, flush: bool = False) -> bytes:
        """With `flush`, everything so far can be decoded from the result."""

        def work() -> bytes:
            stream = self._stream
            encoded = stream.compress(data)
            return encoded + (stream.flush() if last else stream.flush(self._flush_so_far) if flush else b"")

        return await off_the_loop(len(data), work)
