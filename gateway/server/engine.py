"""What serves requests in one process: the edge, in front of the current config's app."""

import asyncio
import socket
from collections.abc import Sequence
from contextlib import AsyncExitStack
from typing import Any

from gateway.app.application import Application
from gateway.app.resources import Resources
from gateway.config.loader import Loaded
from gateway.http.policy import Policy
from gateway.server.edge import Edge
from gateway.server.listeners import BACKLOG
from gateway.server.tls import Certificates, Switchboard
from gateway.telemetry.logs import Logs
from gateway.telemetry.metrics import Metrics, Snapshot, process_metrics


class Engine:
    def __init__(self, loaded: Loaded, logs: Logs | None) -> None:
        self._first = loaded
        self._logs = logs
        self._metrics = Metrics()
        self._stack = AsyncExitStack()
        self._spans: Policy | None = None
        self._switchboard = None if loaded.config.tls is None else Switchboard(loaded.config.tls)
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
        await self.commit()
        stack.push_async_callback(self._edge.drain)
        tls: dict[str, Any] = {}
        if self._switchboard is not None:
            tls = {"ssl": self._switchboard.context, "ssl_handshake_timeout": config.bounds.head_timeout}
        for listener in sockets:
            server = await asyncio.get_running_loop().create_server(self._edge, sock=listener, backlog=BACKLOG, **tls)
            stack.callback(server.close)
        self.ready = True

    async def stop(self) -> None:
        self.ready = False
        await self._stack.aclose()

    async def prepare(self, loaded: Loaded) -> None:
        """Builds the next app in a thread, while the current one goes on serving. Nothing changes yet."""

        def build() -> tuple[Application, Certificates | None]:
            config = loaded.config
            access_log = self._logs.access if self._logs is not None and config.access_log else None
            certificates = None if config.tls is None else Certificates(config.tls)
            return Application(config, self.resources, access_log, self._spans), certificates

        self._next = await asyncio.to_thread(build)

    async def commit(self) -> None:
        """Requests that are in flight finish on the app that they began on."""
        self._app, certificates = self._next
        self._app.activate()
        self._edge.serve, self._edge.bounds = self._app.serve, self._app.bounds
        if self._switchboard is not None and certificates is not None:
            self._switchboard.use(certificates)

    async def snapshot(self) -> Snapshot:
        return {**self._metrics.snapshot(), **process_metrics()}

    async def routes(self) -> list[dict[str, Any]]:
        return self._app.overview()

    async def purge(self, prefixes: Sequence[str]) -> bool:
        purging = self.resources.caches.purge(prefixes)
        return purging is None or await purging
