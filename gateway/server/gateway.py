"""A running gateway: its listeners, its one engine or its workers, and its reloads."""

import asyncio
import logging
import socket
from collections.abc import Sequence
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import Any, Protocol, Self

from aiohttp import web

from gateway.config.loader import Loaded, load_file
from gateway.config.mistakes import ConfigError, Mistake
from gateway.config.schema.values import HostPort
from gateway.server.admin import Admin
from gateway.server.cores import usable_cores
from gateway.server.engine import Engine
from gateway.server.listeners import bind
from gateway.server.reloading import changes, refuse_what_needs_a_restart, stamps
from gateway.server.supervisor import Supervisor
from gateway.telemetry.logs import Logs
from gateway.telemetry.metrics import Snapshot

log = logging.getLogger(__name__)


class Workforce(Protocol):
    """One engine in this process, or a supervisor of several."""

    @property
    def ready(self) -> bool: ...
    async def start(self, sockets: Sequence[socket.socket]) -> None: ...
    async def stop(self) -> None: ...
    async def prepare(self, loaded: Loaded) -> None: ...
    async def commit(self) -> None: ...
    async def snapshot(self) -> Snapshot: ...
    async def routes(self) -> list[dict[str, Any]]: ...
    async def purge(self, prefixes: Sequence[str]) -> bool: ...


class Gateway:
    """Serves from entering the `async with` block, and drains on leaving it."""

    address: HostPort
    admin_address: HostPort | None = None
    workforce: Workforce

    def __init__(self, loaded: Loaded, logs: Logs | None = None, watch: bool = False) -> None:
        self.loaded = loaded
        self._logs = logs
        self._watch = watch
        self.leaving = False
        self._reloading = asyncio.Lock()
        self._reloads = {"ok": 0, "failed": 0}
        self._last_reload_worked = True
        self._refused_files: frozenset[Path] = frozenset()

    @property
    def ready(self) -> bool:
        return self.workforce.ready and not self.leaving

    async def __aenter__(self) -> Self:
        loaded, config = self.loaded, self.loaded.config
        seen = stamps(loaded.files)
        async with AsyncExitStack() as stack:
            public = [stack.enter_context(each) for each in bind(config.listen, loaded, "listen")]
            self.address = HostPort(config.listen.host, public[0].getsockname()[1])
            admin = [] if config.admin is None else bind(config.admin.listen, loaded, "admin.listen")
            # The admin listener is the last to go, so that it can say "not ready" throughout the drain.
            admin_stack = await stack.enter_async_context(AsyncExitStack())
            for listener in admin:
                admin_stack.enter_context(listener)
            count = usable_cores() if config.workers == "auto" else config.workers
            self.workforce = Engine(loaded, self._logs) if count == 1 else Supervisor(loaded, count)
            stack.push_async_callback(self.workforce.stop)
            await self.workforce.start(public)
            if config.admin is not None:
                self.admin_address = HostPort(config.admin.listen.host, admin[0].getsockname()[1])
                await self._serve_admin(admin_stack, admin)
            if self._watch:
                stack.callback(asyncio.create_task(self._reload_on_change(seen)).cancel)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *exception: object) -> None:
        if not self.leaving:
            self.leaving = True
            # Time for a load balancer to see "not ready" before connections are refused.
            await asyncio.sleep(self.loaded.config.bounds.drain_delay)
        await self._stack.aclose()

    async def reload(self) -> None:
        """Raises ConfigError, having logged it, if the old config is still the one in force."""
        async with self._reloading:
            try:
                await self._reload()
            except Exception as error:
                failure = error
                if not isinstance(error, ConfigError):
                    failure = ConfigError(self.loaded.source.name, [Mistake(1, f"it could not be applied: {error}")])
                self._refused_files = getattr(error, "files", frozenset())
                self._reloads["failed"] += 1
                self._last_reload_worked = False
                log.error("the reload failed, so the old config is still serving:\n%s", failure)
                raise failure from None
            self._reloads["ok"] += 1
            self._last_reload_worked = True
            log.info("reloaded %s", self.loaded.source.name)

    async def try_reload(self) -> None:
        with suppress(ConfigError):
            await self.reload()

    async def snapshot(self) -> Snapshot:
        return {
            **await self.workforce.snapshot(),
            "gateway_config_reloads_total": {(result,): [count] for result, count in self._reloads.items()},
            "gateway_config_last_reload_successful": {(): [self._last_reload_worked]},
        }

    async def _reload(self) -> None:
        path = self.loaded.source.path
        if path is None or self.leaving:
            raise RuntimeError("there is no file to read" if path is None else "the gateway is stopping")
        loaded = await asyncio.to_thread(load_file, path, self.loaded.source.environment)
        refuse_what_needs_a_restart(self.loaded.config, loaded)
        await self.workforce.prepare(loaded)
        if self.leaving:
            raise RuntimeError("the gateway is stopping")
        await self.workforce.commit()
        self.loaded = loaded

    async def _reload_on_change(self, seen: dict[Path, object]) -> None:
        async for _ in changes(lambda: self.loaded.files | self._refused_files, seen):
            await asyncio.shield(self.try_reload())

    async def _serve_admin(self, stack: AsyncExitStack, sockets: Sequence[socket.socket]) -> None:
        runner = web.AppRunner(Admin(self).app, access_log=None, shutdown_timeout=1, keepalive_timeout=75)
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        for listener in sockets:
            await web.SockSite(runner, listener).start()
