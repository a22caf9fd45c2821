"""The end of a route's chain: sends the request to a backend, again if that is safe."""

from asyncio import CancelledError
from time import monotonic

from gateway.config.schema.routes import Route
from gateway.http.fields import serialize
from gateway.http.message import IDEMPOTENT_METHODS, Request, Response
from gateway.upstream.backend import Backend
from gateway.upstream.connection import Connection, Timeouts, UnansweredError
from gateway.upstream.pool import ConnectError, Pool


class Forwarder:
    def __init__(self, backend: Backend, route: Route) -> None:
        self._backend = backend
        self._timeouts = Timeouts(route.timeout, route.stall_timeout, route.stream_timeout)
        self._preserve_host = route.preserve_host
        self._fixed_host = route.fixed_host

    async def forward(self, request: Request) -> Response:
        backend = self._backend
        started = monotonic()
        pool = backend.next_pool()
        connection = pool.take()
        try:
            while True:
                reused = connection is not None
                if connection is None:
                    pool, connection = await self._connect(pool)
                try:
                    head = self._head(request, pool)
                except ValueError:
                    connection.abort()
                    raise
                answer = connection.exchange(request, head, self._timeouts)
                try:
                    return await answer
                except CancelledError:
                    connection.abandon(answer)
                    raise
                except UnansweredError:
                    # The upstream closed an idle connection as we took it. The request may have arrived.
                    if not reused or not _can_repeat(request):
                        raise
                    connection = None
        finally:
            request.upstream_seconds = seconds = monotonic() - started
            backend.durations.observe(seconds)

    async def _connect(self, pool: Pool) -> tuple[Pool, Connection]:
        try:
            return pool, await pool.connect()
        except ConnectError:
            other = self._backend.pool_after(pool)
            if other is None:
                raise
            return other, await other.connect()

    def _head(self, request: Request, pool: Pool) -> bytes:
        headers, body, url = request.headers, request.body, pool.url
        headers["Host"] = self._fixed_host or (self._preserve_host and request.host) or url.authority
        if body is not None:
            length = len(body) if isinstance(body, bytes) else body.length
            if length is None:
                headers["Transfer-Encoding"] = "chunked"
            else:
                headers["Content-Length"] = str(length)
        if request.websocket:
            headers.update(Connection="Upgrade", Upgrade="websocket")
        path = url.path + request.upstream_path or "/"
        return serialize(f"{request.method} {path}{request.upstream_query} HTTP/1.1", headers)


def _can_repeat(request: Request) -> bool:
    return request.method in IDEMPOTENT_METHODS and (request.body is None or isinstance(request.body, bytes))
