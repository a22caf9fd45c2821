"""All of one gateway's caches, which are purged together."""

from collections.abc import Awaitable, Sequence

from gateway.cache.flights import Flights
from gateway.cache.memory import MemoryCache
from gateway.cache.shared import SharedCache
from gateway.config.schema.cache import CacheStore
from gateway.store.link import RedisLink


class Caches:
    def __init__(self, config: CacheStore, link: RedisLink | None) -> None:
        self.config = config
        self.memory = MemoryCache(config.max_size, config.max_variants)
        self.flights = Flights()
        self._link = link
        self._shared: SharedCache | None = None

    @property
    def size(self) -> int:
        return self.memory.size + (self._shared.tier.size if self._shared else 0)

    def shared(self) -> SharedCache:
        """Made when a route first asks, so that writes cost no Redis call unless some route is cached there."""
        assert self._link is not None
        self._shared = self._shared or SharedCache(self._link, self.config)
        return self._shared

    def purge(self, prefixes: Sequence[str]) -> Awaitable[bool] | None:
        """The purge goes ahead whether or not its result is awaited. That is False if Redis is out of reach."""
        for prefix in prefixes:
            self.memory.purge(prefix)
        return None if self._shared is None else self._shared.sync(prefixes)

    async def close(self) -> None:
        await self.flights.close()
        if self._shared is not None:
            await self._shared.close()
