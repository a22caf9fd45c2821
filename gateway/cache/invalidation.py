"""An unsafe request that succeeds makes what is stored for its URL out of date (RFC 9111 section 4.4)."""

from collections.abc import Awaitable

from gateway.cache.memory import MemoryCache
from gateway.http.message import SAFE_METHODS, Request, Response
from gateway.http.policy import Handler


def url_of(request: Request) -> str:
    return f"{request.host.lower()}{request.path}{request.query}"


class Invalidator:
    def __init__(self, inner: Handler, cache: MemoryCache) -> None:
        self._inner = inner
        self._cache = cache

    def handle(self, request: Request) -> Awaitable[Response]:
        return self._inner(request) if request.method in SAFE_METHODS else self._write(request)

    async def _write(self, request: Request) -> Response:
        refused = False
        try:
            response = await self._inner(request)
            refused = response.status >= 400
            return response
        finally:
            # With no answer, the write may still have happened.
            if not refused:
                self._cache.invalidate(url_of(request))
