"""A running gateway: its listeners, in front of the app that a config describes."""

import asyncio
import errno
import os
import socket
from collections.abc import Callable
from contextlib import AsyncExitStack
from typing import Self

from aiohttp import web

from gateway.app.application import Application
from gateway.app.resources import Resources
from gateway.config.loader import Loaded
from gateway.config.mistakes import ConfigError, Mistake
from gateway.config.schema.values import HostPort
from gateway.server.admin import Admin
from gateway.server.edge import Edge
from gateway.telemetry.access_log import AccessLog
from gateway.telemetry.metrics import Metrics

_BACKLOG = 4096
_LISTEN_FIXES = {
    errno.EADDRINUSE: "stop what is using the port, or choose another",
    errno.EACCES: "choose a port from 1024 up",
}


class Gateway:
    """Serves from entering the `async with` block, and drains on leaving it."""

    address: HostPort
    admin_address: HostPort | None = None

    def __init__(self, loaded: Loaded, metrics: Metrics, access_log: AccessLog | None = None) -> None:
        self._loaded = loaded
        self._metrics = metrics
        self._access_log = access_log
        self._ready = False

    async def __aenter__(self) -> Self:
        config = self._loaded.config
        async with AsyncExitStack() as stack:
            resources = await stack.enter_async_context(Resources(config, self._metrics))
            if config.admin is not None:
                runner = web.AppRunner(
                    Admin(config, resources, lambda: self._ready).app, access_log=None, shutdown_timeout=1
                )
                await runner.setup()
                stack.push_async_callback(runner.cleanup)
                assert runner.server is not None
                self.admin_address = await self._listen(stack, runner.server, config.admin.listen, "admin.listen")
            edge = Edge(Application(config, resources, self._access_log).serve, config.bounds)
            stack.push_async_callback(edge.drain)
            self.address = await self._listen(stack, edge, config.listen, "listen")
            self._stack = stack.pop_all()
        self._ready = True
        return self

    async def __aexit__(self, *exception: object) -> None:
        self._ready = False
        await self._stack.aclose()

    async def _listen(
        self, stack: AsyncExitStack, protocol: Callable[[], asyncio.Protocol], address: HostPort, key: str
    ) -> HostPort:
        loop = asyncio.get_running_loop()
        try:
            server = await loop.create_server(protocol, address.host, address.port, backlog=_BACKLOG)
        except OSError as error:
            cause = error.strerror if isinstance(error, socket.gaierror) else os.strerror(error.errno or 0)
            fix = _LISTEN_FIXES.get(error.errno or 0, "use an address of this machine, or 0.0.0.0")
            text = f"{key}: cannot listen on {address} ({str(cause).lower()}); {fix}"
            raise ConfigError(self._loaded.file, [Mistake(self._loaded.listen_lines[key], text)]) from None
        stack.callback(server.close)
        return HostPort(address.host, server.sockets[0].getsockname()[1])
