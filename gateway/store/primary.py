"""Commands to one Redis primary, on redis-py's connections.

redis-py's client is passed over: its pool, retry and tracing layers double what a call costs.
"""

import asyncio
from typing import Any

import hiredis
from redis.asyncio import ConnectionPool
from redis.asyncio.connection import AbstractConnection
from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import ReadOnlyError

MOST_CONNECTIONS = 32


class Primary:
    def __init__(self, factory: ConnectionPool) -> None:
        self._factory = factory
        self._all: list[AbstractConnection] = []
        self._idle: asyncio.LifoQueue[AbstractConnection] = asyncio.LifoQueue()

    async def command(self, *parts: Any) -> Any:
        if self._idle.empty() and len(self._all) < MOST_CONNECTIONS:
            self._all.append(connection := self._factory.make_connection())  # type: ignore[no-untyped-call]
        else:
            connection = await self._idle.get()
        try:
            try:
                return await _call(connection, parts)
            except ReadOnlyError:
                # A demoted primary wrote nothing, and its name may lead to the new one by now.
                await connection.disconnect(nowait=True)
                return await _call(connection, parts)
        finally:
            self._idle.put_nowait(connection)

    async def close(self) -> None:
        for connection in self._all:
            await connection.disconnect(nowait=True)


async def _call(connection: AbstractConnection, parts: tuple[Any, ...]) -> Any:
    try:
        usable = connection.is_connected and not await connection.can_read()
    except RedisConnectionError:
        usable = False
    if not usable:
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
