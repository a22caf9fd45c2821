"""Commands to one Redis primary, on redis-py's connections.

redis-py's client is passed over: its pool, retry and tracing layers double what a call costs.
"""

import asyncio
from typing import Any

import hiredis
from redis.asyncio import Connection, ConnectionPool, Sentinel
from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import ReadOnlyError, RedisError

MOST_CONNECTIONS = 32
_ASKING_SECONDS = 1.2


class Primary:
    def __init__(self, factory: ConnectionPool) -> None:
        self._factory = factory
        self._address: tuple[str, int] | None = None  # where the URL does not say
        self._all: list[Connection] = []
        self._distrusted: set[Connection] = set()
        self._idle: asyncio.LifoQueue[Connection] = asyncio.LifoQueue()

    async def command(self, *parts: Any) -> Any:
        if self._idle.empty() and len(self._all) < MOST_CONNECTIONS:
            self._all.append(connection := self._factory.make_connection())  # type: ignore[no-untyped-call]
        else:
            connection = await self._idle.get()
        try:
            try:
                return await self._call(connection, parts)
            except ReadOnlyError:
                # A demoted primary wrote nothing, and its name may lead to the new one by now.
                await connection.disconnect(nowait=True)
                await self.locate()
                return await self._call(connection, parts)
        finally:
            self._idle.put_nowait(connection)

    async def locate(self) -> None:
        """A name is resolved again on every connect."""

    def distrust(self) -> None:
        self._distrusted.update(self._all)

    async def close(self) -> None:
        for connection in self._all:
            await connection.disconnect(nowait=True)

    async def _call(self, connection: Connection, parts: tuple[Any, ...]) -> Any:
        try:
            usable = connection.is_connected and not await connection.can_read()
        except RedisConnectionError:
            usable = False
        if self._address is not None and self._address != (connection.host, connection.port):
            connection.host, connection.port = self._address
            usable = False
        if not usable or connection in self._distrusted:
            self._distrusted.discard(connection)
            await connection.disconnect(nowait=True)
            try:
                await connection.connect()  # type: ignore[no-untyped-call]
            except BaseException:
                # Cut short, the handshake would leave a connection that is open but not signed in.
                await connection.disconnect(nowait=True)
                raise
        # redis-py drops the connection if either step is interrupted, so a late reply is never read.
        await connection.send_packed_command(hiredis.pack_command(parts), check_health=False)
        return await connection.read_response()


class SentinelPrimary(Primary):
    """Asked before every probe, since a primary that has been replaced may go on taking writes for a while."""

    def __init__(self, factory: ConnectionPool, sentinels: Sentinel, service: str) -> None:
        super().__init__(factory)
        self._sentinels = sentinels
        self._service = service

    async def locate(self) -> None:
        try:
            async with asyncio.timeout(_ASKING_SECONDS):
                self._address = await self._sentinels.discover_master(self._service)
        except (RedisError, OSError):
            # Next time start with another, in case the first ones are slow to fail.
            self._sentinels.sentinels.append(self._sentinels.sentinels.pop(0))
            if self._address is None:
                raise

    async def close(self) -> None:
        await super().close()
        await self._sentinels.aclose()
