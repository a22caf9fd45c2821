"""A cached route: answers from the store where it may, and otherwise asks the upstream and stores the result."""

from collections.abc import Sequence
from copy import copy
from time import time

from gateway.cache.conditions import conditionally
from gateway.cache.directives import directives_of
from gateway.cache.entry import Entry, Key, entry_for
from gateway.cache.freshness import is_acceptable
from gateway.cache.invalidation import url_of
from gateway.cache.memory import Fill, MemoryCache
from gateway.cache.privacy import EVERYONE, Caller, caller_of, is_shared_with, owner_of
from gateway.config.schema.routes import Route
from gateway.http.bodies import Recording, may_fit
from gateway.http.errors import GatewayError
from gateway.http.message import Request, Response
from gateway.http.policy import Handler, Policy
from gateway.telemetry.metrics import Metrics

_FOR_THE_UPSTREAM = ("Range", "If-Match", "If-Unmodified-Since")


class CacheStatus(Policy):
    """Says what the cache did (RFC 9211), on refusals and errors too."""

    def __init__(self, route: Route, metrics: Metrics) -> None:
        self._label = route.label
        self._results = metrics.counter("gateway_cache_results_total")

    def on_response(self, request: Request, response: Response) -> None:
        if request.cache_result is not None:
            self._results[self._label, request.cache_result] += 1
        response.headers.add("Cache-Status", f"gateway; {request.cache_status}")


class CacheHandler:
    def __init__(
        self,
        inner: Handler,
        route: Route,
        cache: MemoryCache,
        max_entry: int,
        credential_fields: Sequence[str],
    ) -> None:
        assert route.cache is not None
        self._inner = inner
        self._label = route.label
        self._config = route.cache
        self._cache = cache
        self._max_entry = max_entry
        self._credential_fields = credential_fields

    async def handle(self, request: Request) -> Response:
        headers = request.headers
        if request.method not in ("GET", "HEAD"):
            return await self._bypass(request, "method")
        if request.body is not None or request.websocket or any(map(headers.__contains__, _FOR_THE_UPSTREAM)):
            return await self._bypass(request, "bypass")
        asked = directives_of(headers) if "Cache-Control" in headers else {}
        if "no-store" in asked:
            return await self._bypass(request, "request")

        caller = caller_of(request, self._credential_fields)
        key = Key(url_of(request), f"{self._label} {request.origin}{request.prefix}", caller.key)
        stored_as, entry, miss = self._find(request, key, caller)
        if entry is not None:
            now = time()
            age = now - entry.born
            if is_acceptable(age, entry.lifetime, entry.directives, asked):
                request.cache_result, request.cache_status = "hit", f"hit; ttl={int(entry.lifetime - age)}"
                return conditionally(headers, entry.response(now))
            miss = "request" if is_acceptable(age, entry.lifetime, entry.directives, {}) else "stale"
        request.cache_result, request.cache_status = "miss", f"fwd={miss}"
        if "only-if-cached" in asked:
            request.cache_status = "detail=only-if-cached"
            raise GatewayError(504, "No fresh answer is stored, and the request asked only for that.")
        if request.method == "HEAD":
            return conditionally(headers, await self._inner(request))
        return conditionally(headers, await self._fetch(request, key, caller, stored_as, entry))

    async def _bypass(self, request: Request, why: str) -> Response:
        request.cache_result, request.cache_status = "bypass", f"fwd={why}"
        response = await self._inner(request)
        return conditionally(request.headers, response) if response.made_etag else response

    def _find(self, request: Request, key: Key, caller: Caller) -> tuple[Key, Entry | None, str]:
        miss = "uri-miss"
        for candidate in (key,) if caller.key == EVERYONE else (key, key._replace(owner=EVERYONE)):
            for entry in self._cache.variants(candidate):
                if candidate is key or is_shared_with(caller, entry.directives):
                    if entry.suits(request):
                        return candidate, entry, ""
                    miss = "vary-miss"
        return key, None, miss

    async def _fetch(self, request: Request, key: Key, caller: Caller, stored_as: Key, stale: Entry | None) -> Response:
        outgoing = _outgoing(request, stale)
        fill: Fill | None = self._cache.begin_fill(key.url)
        assert fill is not None
        try:
            requested_at = time()
            response = await self._inner(outgoing)
            if stale is not None:
                request.cache_status += f"; fwd-status={response.status}"
                if response.status == 304:
                    request.cache_result = "revalidated"
                    response = stale.updated_by(response.headers)
                if response.status < 500:
                    self._cache.discard(stored_as, stale)
            entry = entry_for(request, response, self._config.ttl, requested_at, time())
            owner = None if entry is None else owner_of(caller, entry.directives, self._config.private)
            if entry is not None and owner is not None and may_fit(response, self._max_entry):
                request.cache_status += "; stored"
                self._store(key._replace(owner=owner), entry, response, fill)
                fill = None
            return response
        finally:
            request.upstream_seconds = outgoing.upstream_seconds
            if fill is not None:
                self._cache.end_fill(fill)

    def _store(self, key: Key, entry: Entry, response: Response, fill: Fill) -> None:
        def finish(body: bytes | None) -> None:
            self._cache.end_fill(fill)
            if body is not None and not fill.spoiled:
                entry.body = body
                entry.fields["Content-Length"] = str(len(body))
                self._cache.put(key, entry)

        if isinstance(response.body, bytes):
            finish(response.body)
        else:
            response.body = Recording(response.body, self._max_entry, finish)


def _outgoing(request: Request, stale: Entry | None) -> Request:
    """A copy for the upstream, with the stored answer's validators in place of the client's."""
    outgoing = copy(request)
    outgoing.headers = headers = request.headers.copy()
    if stale is not None:
        for condition in ("If-None-Match", "If-Modified-Since"):
            headers.popall(condition, None)
        headers.extend(stale.validators)
    return outgoing
