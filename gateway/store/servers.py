"""Turns the `redis` section into something that takes commands: one server, a Sentinel's primary, or a cluster."""

import asyncio
import ssl
from collections.abc import Mapping
from typing import Any, Protocol

from redis.asyncio import Connection, ConnectionPool, RedisCluster, Sentinel
from redis.asyncio import Redis as RedisClient
from redis.asyncio.connection import parse_url
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from gateway.config.schema.redis import Redis
from gateway.store.primary import MOST_CONNECTIONS, Primary, SentinelPrimary

# How long a node or a sentinel may be silent before redis-py asks another.
_NODE_SECONDS = 0.5


class Server(Protocol):
    async def command(self, *parts: Any) -> Any: ...

    async def locate(self) -> None:
        """Finds out whether the primary has moved."""

    def distrust(self) -> None:
        """A call failed, so any open connection may have died without a word."""

    async def close(self) -> None: ...


class Cluster:
    def __init__(self, options: dict[str, Any], connection_class: type[Connection], timeout: float) -> None:
        self._client = client = RedisCluster(
            **options,
            require_full_coverage=False,
            dynamic_startup_nodes=False,  # keeps the URL, for when every node has moved
            max_connections=2 * MOST_CONNECTIONS,
            socket_timeout=max(timeout, _NODE_SECONDS),
            socket_connect_timeout=max(timeout, _NODE_SECONDS),
        )
        # The constructor has no argument for this.
        client.connection_kwargs["connection_class"] = connection_class
        for node in client.startup_nodes:
            node.connection_class = connection_class
        # Past its own limit redis-py fails at once, in a way that looks like an outage.
        self._turns = asyncio.Semaphore(MOST_CONNECTIONS)

    async def command(self, *parts: Any) -> Any:
        async with self._turns:
            return await self._client.execute_command(*parts)

    async def locate(self) -> None:
        """redis-py follows redirections, and reads the layout again after a failure."""

    def distrust(self) -> None:
        """redis-py reconnects to a node that has failed."""

    async def close(self) -> None:
        await self._client.aclose()


def _connection_class(context: ssl.SSLContext | None) -> type[Connection]:
    class Secured(Connection):
        """redis-py's own would load the system's certificates, on the event loop, for each connection."""

        def _connection_arguments(self) -> Mapping[str, Any]:
            return {**super()._connection_arguments(), "ssl": context}

    return Connection if context is None else Secured


def open_server(config: Redis) -> Server:
    common: dict[str, Any] = {"retry": Retry(NoBackoff(), 0), "protocol": 2}
    options: dict[str, Any] = {**common, **(parse_url(config.url) if config.url else {})}
    options.update({key: value for key in ("username", "password") if (value := getattr(config, key))})
    connection_class = _connection_class(config.tls_context())
    if "path" not in options:
        options.update(connection_class=connection_class, port=options.get("port", 6379))
    if config.cluster:
        del options["connection_class"]
        return Cluster(options, connection_class, config.timeout)
    # The link's own deadline covers every call, and costs less than redis-py's.
    options.update(socket_timeout=None, socket_connect_timeout=None)
    if (sentinel := config.sentinel) is None:
        return Primary(ConnectionPool(**options))
    watchers = Sentinel([])
    for address in sentinel.hosts:
        pool = ConnectionPool(
            connection_class,
            host=address.host,
            port=address.port,
            username=sentinel.username,
            password=sentinel.password,
            socket_timeout=_NODE_SECONDS,
            socket_connect_timeout=_NODE_SECONDS,
            **common,
        )
        watchers.sentinels.append(RedisClient.from_pool(pool))
    return SentinelPrimary(ConnectionPool(**options, db=sentinel.db), watchers, sentinel.service)
