"""The way to Redis: a deadline on every call, and a breaker so that an outage costs one wait.

A call whose reply is lost may have run, so nothing is repeated unless Redis said that it did not run it.
"""

import asyncio
import logging
from hashlib import sha1
from importlib.resources import files
from typing import Any

from redis.exceptions import NoScriptError

from gateway.config.schema import redis as settings
from gateway.store.rules import caller_tag
from gateway.store.servers import open_server

FORMAT_VERSION = "v1"
PROBE_SECONDS = 0.5
# A probe may have to connect, shake hands and sign in first.
_CONNECT_SECONDS = 3.0

log = logging.getLogger(__name__)


class LinkDownError(Exception):
    pass


class Script:
    def __init__(self, source: str) -> None:
        self.source = source
        self.digest = sha1(source.encode(), usedforsecurity=False).hexdigest()

    @classmethod
    def packaged(cls, name: str) -> "Script":
        return cls(files("gateway.store").joinpath(name).read_text())


class RedisLink:
    def __init__(self, config: settings.Redis) -> None:
        self.up = True
        self.calls = self.failures = self.outages = 0
        self.prefix = f"{config.prefix}:{FORMAT_VERSION}:"
        self.clustered = config.cluster
        self._config = config
        self._server = open_server(config)
        self._failed_tag = "{probe}"
        self._command = self._server.command
        self._watcher: asyncio.Task[None] | None = None

    async def start(self) -> None:
        await self._probe()
        self._watcher = asyncio.create_task(self._watch())

    async def close(self) -> None:
        if self._watcher is not None:
            self._watcher.cancel()
            await asyncio.wait([self._watcher])
        await self._server.close()

    async def run(self, script: Script, keys: list[str], *arguments: bytes | str | int) -> Any:
        """Raises LinkDownError at once while the breaker is open."""
        if not self.up:
            raise LinkDownError
        self.calls += 1
        try:
            async with asyncio.timeout(self._config.timeout):
                try:
                    return await self._command("EVALSHA", script.digest, len(keys), *keys, *arguments)
                except NoScriptError:
                    return await self._command("EVAL", script.source, len(keys), *keys, *arguments)
        except Exception as error:
            self._failed_tag = caller_tag(keys[0].removeprefix(self.prefix))
            self._trip(error)
            raise LinkDownError from error

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(PROBE_SECONDS)
            await self._probe()

    async def _probe(self) -> None:
        # A write, so that a replica or a full server does not pass. XX means that it leaves no key.
        # In a cluster, it goes to the slot that failed.
        probe = "SET", f"{self.prefix}{self._failed_tag}:probe", "", "XX"
        try:
            async with asyncio.timeout(max(_CONNECT_SECONDS, self._config.timeout)):
                await self._server.locate()
                await self._command(*probe)
            if not self.up:
                async with asyncio.timeout(self._config.timeout):
                    await self._command(*probe)
                self.up = True
                log.warning("Redis is back")
        except Exception as error:
            self._trip(error)

    def _trip(self, error: Exception) -> None:
        self.failures += 1
        if self.up:
            self.up = False
            self.outages += 1
            self._server.distrust()
            cause = str(error) or "no reply in time"
            log.error("Redis is out of reach, so on_failure: %s applies (%s)", self._config.on_failure, cause)
