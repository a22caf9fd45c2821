"""Compiles each route into a chain. Everything that can be decided at load is decided here."""

from collections.abc import Iterator, Mapping

from gateway.app.chain import Chain
from gateway.app.resources import Resources
from gateway.cache.etag import EtagMaker
from gateway.cache.handler import CacheHandler
from gateway.cache.invalidation import Invalidator
from gateway.cache.status import CacheStatus
from gateway.config.schema.methods import ANY_METHOD
from gateway.config.schema.root import Config
from gateway.config.schema.routes import ANONYMOUS, Route, RouteKeys
from gateway.config.schema.values import BaseUrl
from gateway.http.errors import no_route
from gateway.http.message import Request, Response
from gateway.http.policy import Handler, Policy
from gateway.policies.auth.lockout import LockoutGuard
from gateway.policies.auth.methods import build_methods, credential_fields
from gateway.policies.auth.policy import Authentication
from gateway.policies.auth.refusals import Refusals
from gateway.policies.auth.scopes import Scopes
from gateway.policies.body_size import BodySize
from gateway.policies.compression import Compressor
from gateway.policies.cors import CorsPolicy
from gateway.policies.field_rules import RequestRules, ResponseRules
from gateway.policies.limits import Limits, ReturnableLimits
from gateway.policies.meters import Meter
from gateway.policies.networks import NetworkLists
from gateway.policies.path import PathParameters, PathRewrite
from gateway.policies.public_urls import PublicUrls
from gateway.policies.quota import Quota
from gateway.policies.rate_fields import RateFields
from gateway.upstream.connection import Timeouts
from gateway.upstream.forward import Forwarder

UNROUTED = "unmatched"
FREE = {ANY_METHOD: 0}


class ChainBuilder:
    def __init__(self, config: Config, resources: Resources) -> None:
        self._config = config
        self._resources = resources
        self._metrics = resources.metrics
        self._methods = build_methods(config, resources.services)
        self._lockout = None if config.lockout is None else LockoutGuard(config.lockout, resources.store)
        self._caches_anything = any(route.cache is not None for route in config.routes)
        self._credential_fields = credential_fields(config)

    def build(self, route: Route) -> Chain:
        return Chain(route.label, route, list(self._policies(route)), self._handler(route), self._metrics)

    def build_unrouted(self) -> Chain:
        """For a request that matches no route. It still gets the defaults' CORS and header rules."""
        defaults = self._config.defaults
        return Chain(UNROUTED, defaults, list(self._outer_policies(defaults)), _no_route, self._metrics)

    def _outer_policies(self, keys: RouteKeys) -> Iterator[Policy]:
        if keys.cors is not None:
            yield CorsPolicy(keys.cors, keys.methods, RateFields(keys.rate_headers).names)
        if keys.headers is not None and keys.headers.response is not None:
            yield ResponseRules(keys.headers.response)

    def _policies(self, route: Route) -> Iterator[Policy]:
        """The order in which a request meets them."""
        yield from self._outer_policies(route)
        if route.parameters:
            yield PathParameters(route.parameters)
        if route.allow or route.deny:
            yield NetworkLists(route, self._metrics)
        methods = [self._methods[name] for name in dict.fromkeys(route.auth) if name != ANONYMOUS]
        refusals = Refusals(route, methods, self._metrics)
        lockout = self._lockout if methods else None
        if methods:
            yield Authentication(route, methods, refusals, lockout)
        if route.limits or lockout:
            cost = FREE if route.respond == "quota" else route.cost
            meters = [self._meter(name, cost) for name in dict.fromkeys(route.limits)]
            returnable = any(meter.limit.concurrent or meter.limit.free_not_modified for meter in meters)
            kind = ReturnableLimits if returnable else Limits
            yield kind(meters, lockout, refusals, RateFields(route.rate_headers), self._resources.store)
        if route.scopes is not None:
            yield Scopes(route.scopes, refusals)
        yield BodySize(route.max_body)
        if route.strip_prefix or route.rewrite is not None:
            yield PathRewrite(route)
        if route.headers is not None and route.headers.request is not None:
            yield RequestRules(route.headers.request)
        if route.upstream is not None and route.rewrite_urls != "none":
            yield self._public_urls(route, route.upstream)
        if route.cache is not None:
            yield CacheStatus(route.label, self._metrics)

    def _public_urls(self, route: Route, upstream: str | BaseUrl) -> PublicUrls:
        return PublicUrls(route, [pool.url for pool in self._resources.backend(upstream).pools])

    def _meter(self, name: str, cost: Mapping[str, int] | None) -> Meter:
        lease = self._config.redis.lease if self._config.redis else 0
        return Meter(name, self._config.limits[name], cost, lease, self._metrics)

    def _quota(self, route: Route) -> Handler:
        meters = [
            self._meter(name, FREE)
            for name, limit in self._config.limits.items()
            if limit.rate and not limit.shadow and limit.per.kind != "global"
            if limit.per.kind != "param" or limit.per.name in route.parameters
        ]
        return Quota(meters, self._resources.store).handle

    def _handler(self, route: Route) -> Handler:
        """Built from the upstream outwards. What is inside the cache is stored by it."""
        if route.upstream is None:
            return self._quota(route)
        backend = self._resources.backend(route.upstream)
        timeouts = Timeouts(route.timeout, route.stall_timeout, route.stream_timeout)
        handler: Handler = Forwarder(backend, timeouts, route.preserve_host, _fixed_host(route)).forward
        if route.rewrite_urls != "none":
            handler = self._public_urls(route, route.upstream).around(handler)
        caches, max_entry = self._resources.caches, self._config.cache.max_entry
        if route.etag:
            handler = EtagMaker(handler, max_entry, answers_conditions=route.cache is None).handle
        if route.compress is not None:
            handler = Compressor(handler, route.compress).handle
        if self._caches_anything:
            # On every route: the one that takes a URL's writes need not be the one that caches its reads.
            handler = Invalidator(handler, caches).handle
        if route.cache is not None:
            handler = CacheHandler(handler, route, caches, self._credential_fields).handle
        return handler


def _fixed_host(route: Route) -> str | None:
    rules = route.headers.request if route.headers else None
    return next((value for name, value in rules.set.items() if name.lower() == "host"), None) if rules else None


async def _no_route(request: Request) -> Response:
    raise no_route()
