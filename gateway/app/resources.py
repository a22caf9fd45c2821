"""What outlives any one request and is shared between routes: stores, the cache and connection pools."""

from contextlib import AsyncExitStack
from functools import partial
from typing import Self

from gateway.cache.stores import Caches
from gateway.config.schema.root import Config
from gateway.config.schema.upstreams import Upstream
from gateway.config.schema.values import BaseUrl
from gateway.policies.auth.services import Services
from gateway.store.cluster import AcrossSlots
from gateway.store.link import RedisLink
from gateway.store.memory import MemoryStore
from gateway.store.rules import Store
from gateway.store.shared import SharedStore
from gateway.telemetry.metrics import Labels, Metrics
from gateway.upstream.backend import Backend


class Resources:
    store: Store
    caches: Caches

    def __init__(self, config: Config, metrics: Metrics) -> None:
        self.metrics = metrics
        self._config = config
        self._backends: dict[str, Backend] = {}
        self._stack = AsyncExitStack()
        metrics.watch("gateway_cache_bytes", lambda: self.caches.size)
        metrics.watch_each("gateway_upstream_healthy", self._health)

    async def __aenter__(self) -> Self:
        self.services = Services(self.metrics)
        self._stack.push_async_callback(self.services.close)
        self.store = local = MemoryStore(self._config.bounds.callers)
        link = None
        if (redis := self._config.redis) is not None:
            link = RedisLink(redis)
            self._stack.push_async_callback(link.close)
            await link.start()
            self.store = shared = SharedStore(link, local, redis.on_failure, redis.lease)
            if redis.cluster:
                self.store = AcrossSlots(shared)
            self._stack.push_async_callback(shared.close)
            self.metrics.watch("gateway_redis_up", partial(getattr, link, "up"))
            self.metrics.watch("gateway_redis_calls_total", partial(getattr, link, "calls"))
            self.metrics.watch("gateway_redis_failures_total", partial(getattr, link, "failures"))
        self.caches = Caches(self._config.cache, link)
        self._stack.push_async_callback(self.caches.close)
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self._stack.aclose()

    def backend(self, reference: str | BaseUrl) -> Backend:
        name = str(reference)
        if name not in self._backends:
            upstream = self._config.upstreams.get(name) or Upstream.model_validate({"targets": name})
            self._backends[name] = backend = Backend(name, upstream, self._config.bounds.head, self.metrics)
            self._stack.callback(backend.close)
        return self._backends[name]

    def _health(self) -> dict[Labels, float]:
        return {
            (name, str(pool.url)): pool.reachable for name, backend in self._backends.items() for pool in backend.pools
        }
