"""One address of one target: its connections, and how it has been doing."""

import asyncio
import ssl
from dataclasses import dataclass

from gateway.config.schema.upstreams import SocketUrl, Upstream
from gateway.config.schema.values import BaseUrl
from gateway.http.errors import GatewayError
from gateway.http.outbox import Outbox
from gateway.upstream.connection import Connection
from gateway.upstream.health import Fuse, Verdict

_MOST_IDLE = 512


class ConnectError(GatewayError):
    """Nothing was sent, so any request may go to another target."""

    def __init__(self, cause: str) -> None:
        super().__init__(502, "The upstream could not be reached.", cause=cause)


@dataclass(frozen=True)
class Dialling:
    """How to connect. A reload replaces this, and keeps the pool."""

    config: Upstream
    tls: ssl.SSLContext | None
    max_head: int


class Pool:
    def __init__(self, url: BaseUrl, address: str, dialling: Dialling) -> None:
        self.url = url
        self.address = address
        self.name = str(url) if address == url.host else f"{url} ({address})"
        self.dialling = dialling
        self.weight = 1
        self.credit = 0  # for round robin
        self.fuse = Fuse()
        self.checks = Verdict()
        self.checking = self._open = 0
        self._idle: dict[Connection, None] = {}
        self._outbox = Outbox(asyncio.get_running_loop())
        self._closed = False

    @property
    def busy(self) -> int:
        """Requests in flight, each of which has a connection or is making one."""
        return self._open - len(self._idle) - self.checking

    @property
    def healthy(self) -> bool:
        return self.checks.healthy and not self.fuse.rest

    def take(self) -> Connection | None:
        """The connection used last, which is the least likely to have been closed by the other end."""
        return self._idle.popitem()[0] if self._idle else None

    async def connect(self) -> Connection:
        loop, url, config = asyncio.get_running_loop(), self.url, self.dialling.config
        connection = Connection(
            self.dialling.max_head, config.max_connection_age, self._outbox, self._keep, self._forget
        )
        self._open += 1
        try:
            async with asyncio.timeout(config.connect_timeout):
                if isinstance(url, SocketUrl):
                    await loop.create_unix_connection(lambda: connection, self.address)
                elif url.scheme == "https":
                    tls, name = self.dialling.tls, config.server_name or url.host
                    await loop.create_connection(
                        lambda: connection, self.address, url.port, ssl=tls, server_hostname=name
                    )
                else:
                    await loop.create_connection(lambda: connection, self.address, url.port)
        except BaseException as error:
            connection.abort()
            if isinstance(error, OSError):
                raise ConnectError(f"{self.name}: {str(error) or 'no connection within `connect_timeout`'}") from None
            raise
        return connection

    def close(self) -> None:
        """What is in flight finishes."""
        self._closed = True
        for connection in list(self._idle):
            connection.abort()

    def _keep(self, connection: Connection) -> None:
        if self._closed or len(self._idle) >= _MOST_IDLE:
            connection.abort()
        else:
            self._idle[connection] = None

    def _forget(self, connection: Connection) -> None:
        self._open -= 1
        self._idle.pop(connection, None)
