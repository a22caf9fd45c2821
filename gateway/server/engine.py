"""What serves requests in one process: the edge, in front of the current config's app."""

import asyncio
import socket
import ssl
from collections.abc import Sequence
from contextlib import AsyncExitStack
from typing import Any

from gateway.app.application import Application
from gateway.app.resources import Resources
from gateway.config.loader import Loaded
from gateway.http.policy import Policy
from gateway.server.edge import Edge
from gateway.server.listeners import BACKLOG
from gateway.server.tls import server_context
from gateway.telemetry.logs import Logs
from gateway.telemetry.metrics import Metrics, Snapshot, process_metrics


class Engine:
    def __init__(self, loaded: Loaded, logs: Logs | None) -> None:
        self._first = loaded
        self._logs = logs
        self._metrics = Metrics()
        self._stack = AsyncExitStack()
        self._spans: Policy | None = None
        self._servers: list[asyncio.Server] = []
        self.resources = Resources(loaded.config, self._metrics)
        self.ready = False
        self._metrics.watch("gateway_log_lines_dropped_total", lambda: logs.dropped if logs else 0)
        self._metrics.watch("gateway_workers", lambda: 1)

    async def start(self, sockets: Sequence[socket.socket]) -> None:
        config, stack = self._first.config, self._stack
        await stack.enter_async_context(self.resources)
        if config.tracing is not None:
            from gateway.telemetry.tracing import Spans

            self._spans = spans = Spans(config.tracing)
            stack.push_async_callback(asyncio.to_thread, spans.close)
        await self.prepare(self._first)
        del self._first
        self._edge = Edge(self._next[0].serve, config.bounds)
        self._sockets = sockets
        stack.push_async_callback(self._edge.drain, config.tls is not None)
        stack.callback(self._stop_accepting)
        await self.commit()
        self.ready = True

    async def stop(self) -> None:
        self.ready = False
        await self._stack.aclose()

    async def prepare(self, loaded: Loaded) -> None:
        """Builds the next app in a thread, while the current one goes on serving. Nothing changes yet."""

        def build() -> tuple[Application, ssl.SSLContext | None]:
            config = loaded.config
            access_log = self._logs.access if self._logs is not None and config.access_log else None
            tls = None if config.tls is None else server_context(config.tls)
            return Application(config, self.resources, access_log, self._spans), tls

        self._next = await asyncio.to_thread(build)

    async def commit(self) -> None:
        """Requests that are in flight finish on the app that they began on."""
        self._app, tls = self._next
        self._app.activate()
        self._edge.serve, self._edge.bounds = self._app.serve, self._app.bounds
        if tls is not None or not self._servers:
            # A new context knows no old session, so none can keep a client in whose authority has been withdrawn.
            secured: dict[str, Any] = (
                {"ssl": tls, "ssl_handshake_timeout": self._app.bounds.head_timeout} if tls else {}
            )
            listen = asyncio.get_running_loop().create_server
            old, self._servers = (
                self._servers,
                [await listen(self._edge, sock=each.dup(), backlog=BACKLOG, **secured) for each in self._sockets],
            )
            for server in old:
                server.close()

    def _stop_accepting(self) -> None:
        for server in self._servers:
            server.close()
        for listener in self._sockets:
            listener.close()

    async def snapshot(self) -> Snapshot:
        return {**self._metrics.snapshot(), **process_metrics()}

    async def routes(self) -> list[dict[str, Any]]:
        return self._app.overview()

    async def purge(self, prefixes: Sequence[str]) -> bool:
        purging = self.resources.caches.purge(prefixes)
        return purging is None or await purging
