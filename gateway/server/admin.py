"""The admin listener's pages."""

import asyncio
import hmac
from collections.abc import Callable

from aiohttp import web

from gateway.app.resources import Resources
from gateway.cache.marks import path_purge, tag_purge
from gateway.config.schema.root import Config
from gateway.http.error_formats import ErrorFormat
from gateway.http.errors import GatewayError
from gateway.http.fields import to_bytes
from gateway.telemetry import exposition


def _problem(status: int, detail: str) -> web.Response:
    response = ErrorFormat().response(GatewayError(status, detail))
    if status == 401:
        response.headers["WWW-Authenticate"] = 'Bearer realm="admin"'
    return web.Response(status=status, headers=response.headers, body=response.body)


class Admin:
    def __init__(self, config: Config, resources: Resources, is_ready: Callable[[], bool]) -> None:
        self._config = config
        self._resources = resources
        self._is_ready = is_ready
        self._rendering = asyncio.Lock()
        self.app = web.Application()
        self.app.add_routes(
            [
                web.get("/healthz", self._alive),
                web.get("/readyz", self._ready),
                web.get("/metrics", self._scrape),
                web.delete("/cache", self._purge),
            ]
        )

    async def _alive(self, request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def _ready(self, request: web.Request) -> web.Response:
        return web.Response(text="ready\n") if self._is_ready() else web.Response(status=503, text="not ready\n")

    async def _scrape(self, request: web.Request) -> web.Response:
        async with self._rendering:
            body = await asyncio.to_thread(exposition.render, self._resources.metrics.snapshot())
        return web.Response(body=body, headers={"Content-Type": exposition.CONTENT_TYPE})

    def _refusal(self, request: web.Request) -> web.Response | None:
        token = self._config.admin.token if self._config.admin else None
        if token is None:
            return _problem(403, "Set admin.token to allow calls that change something.")
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        if not hmac.compare_digest(to_bytes(given), token.encode()) or scheme.lower() != "bearer":
            return _problem(401, "Send admin.token as a bearer token.")
        return None

    async def _purge(self, request: web.Request) -> web.Response:
        if (refusal := self._refusal(request)) is not None:
            return refusal
        query = request.query
        route, prefixes, tags = query.get("route"), query.getall("prefix", []), query.getall("tag", [])
        # A slip must not turn into a wider purge, or a narrower one, than was meant.
        if query.keys() - {"route", "prefix", "tag"} or len(query.getall("route", [])) > 1 or (prefixes and tags):
            return _problem(400, "Give at most one `route`, and either `prefix` or `tag`.")
        if not all(prefix.startswith("/") for prefix in prefixes) or not all(tags):
            return _problem(400, "A prefix starts with /, and a tag is not empty.")
        if route is not None and all(route != each.label for each in self._config.routes):
            return _problem(404, "No route has that name.")
        purges = [tag_purge(route, tag) for tag in tags] or [path_purge(route, prefix) for prefix in prefixes or ["/"]]
        purging = self._resources.caches.purge(purges)
        if purging is None or await purging:
            return web.json_response({"purged": True})
        return web.json_response(
            {"purged": False, "detail": "It will reach Redis when Redis is back, unless this gateway stops first."},
            status=202,
        )
