"""The idle connections to one target."""

import asyncio
import logging
import ssl
from time import monotonic

from gateway.config.schema.values import BaseUrl
from gateway.http.errors import GatewayError
from gateway.http.outbox import Outbox
from gateway.upstream.connection import Connection

_MOST_IDLE = 512

log = logging.getLogger(__name__)


class ConnectError(GatewayError):
    """Nothing was sent, so any request may go to another target."""


class Pool:
    def __init__(
        self, url: BaseUrl, tls: ssl.SSLContext | None, connect_timeout: float, max_age: float, max_head: int
    ) -> None:
        self.url = url
        self.reachable = True
        self._tls = tls
        self._connect_timeout = connect_timeout
        self._max_age = max_age
        self._max_head = max_head
        self._idle: dict[Connection, None] = {}
        self._outbox = Outbox(asyncio.get_running_loop())
        self._closed = False

    def take(self) -> Connection | None:
        """The connection used last, which is the least likely to have been closed by the other end."""
        while self._idle:
            connection, _ = self._idle.popitem()
            if connection.retire_at > monotonic():
                return connection
            connection.abort()
        return None

    async def connect(self) -> Connection:
        try:
            async with asyncio.timeout(self._connect_timeout):
                _, connection = await asyncio.get_running_loop().create_connection(
                    lambda: Connection(self._max_head, self._max_age, self._outbox, self._keep, self._forget),
                    self.url.host,
                    self.url.port,
                    ssl=self._tls,
                )
        except TimeoutError:
            raise self._unreachable("no connection within `connect_timeout`") from None
        except OSError as error:
            raise self._unreachable(str(error) or type(error).__name__) from None
        if not self.reachable:
            self.reachable = True
            log.warning("upstream %s is reachable again", self.url)
        return connection

    def close(self) -> None:
        self._closed = True
        for connection in list(self._idle):
            connection.abort()

    def _unreachable(self, cause: str) -> ConnectError:
        if self.reachable:
            self.reachable = False
            log.error("upstream %s is unreachable: %s", self.url, cause)
        return ConnectError(502, "The upstream could not be reached.", cause=f"{self.url}: {cause}")

    def _keep(self, connection: Connection) -> None:
        if self._closed or len(self._idle) >= _MOST_IDLE:
            connection.abort()
        else:
            self._idle[connection] = None

    def _forget(self, connection: Connection) -> None:
        self._idle.pop(connection, None)
