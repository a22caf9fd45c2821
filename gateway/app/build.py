"""Compiles each route into a chain. Everything that can be decided at load is decided here."""

from collections.abc import Iterator

from gateway.app.chain import Chain
from gateway.app.resources import Resources
from gateway.cache.etag import EtagMaker
from gateway.cache.handler import CacheHandler, CacheStatus
from gateway.cache.invalidation import Invalidator
from gateway.config.schema.auth import ApiKeyAuth
from gateway.config.schema.root import Config
from gateway.config.schema.routes import ANONYMOUS, Route, RouteKeys
from gateway.http.errors import GatewayError
from gateway.http.message import Request, Response
from gateway.http.policy import Handler, Policy
from gateway.policies.auth.methods import build_methods
from gateway.policies.auth.policy import Authentication, Scopes
from gateway.policies.body_size import BodySize
from gateway.policies.cors import CorsPolicy
from gateway.policies.field_rules import RequestRules, ResponseRules
from gateway.policies.limits import Limits
from gateway.policies.path import PathParameters, PathRewrite
from gateway.policies.public_urls import PublicUrls
from gateway.policies.rate_fields import RateFields
from gateway.upstream.connection import Timeouts
from gateway.upstream.forward import Forwarder

UNROUTED = "unmatched"


class ChainBuilder:
    def __init__(self, config: Config, resources: Resources) -> None:
        self._config = config
        self._resources = resources
        self._metrics = resources.metrics
        self._methods = build_methods(config)
        self._caches_anything = any(route.cache is not None for route in config.routes)
        key_fields = [method.header for method in config.auth.values() if isinstance(method, ApiKeyAuth)]
        self._credential_fields = sorted({*map(str.lower, key_fields), "authorization", "cookie", "x-api-key"})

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
        if methods := [self._methods[name] for name in dict.fromkeys(route.auth) if name != ANONYMOUS]:
            yield Authentication(route, methods, self._metrics)
        if route.limits:
            limits = {name: self._config.limits[name] for name in route.limits}
            yield Limits(limits, RateFields(route.rate_headers), self._resources.store, self._metrics)
        if route.scopes:
            yield Scopes(route, methods, self._metrics)
        yield BodySize(route.max_body)
        if route.strip_prefix or route.rewrite is not None:
            yield PathRewrite(route)
        if route.headers is not None and route.headers.request is not None:
            yield RequestRules(route.headers.request)
        if route.cache is not None:
            yield CacheStatus(route, self._metrics)

    def _handler(self, route: Route) -> Handler:
        """Built from the upstream outwards. What is inside the cache is stored by it."""
        backend = self._resources.backend(route.upstream)
        timeouts = Timeouts(route.timeout, route.stall_timeout, route.stream_timeout)
        handler: Handler = Forwarder(backend, timeouts, route.preserve_host, _fixed_host(route)).forward
        if route.rewrite_urls != "none":
            handler = PublicUrls(handler, route, [pool.url for pool in backend.pools]).handle
        cache, max_entry = self._resources.cache, self._config.cache.max_entry
        if route.etag:
            handler = EtagMaker(handler, max_entry, answers_conditions=route.cache is None).handle
        if self._caches_anything:
            # On every route: the one that takes a URL's writes need not be the one that caches its reads.
            handler = Invalidator(handler, cache).handle
        if route.cache is not None:
            handler = CacheHandler(handler, route, cache, max_entry, self._credential_fields).handle
        return handler


def _fixed_host(route: Route) -> str | None:
    rules = route.headers.request if route.headers else None
    return next((value for name, value in rules.set.items() if name.lower() == "host"), None) if rules else None


async def _no_route(request: Request) -> Response:
    raise GatewayError(404, "No route matches this request.")
