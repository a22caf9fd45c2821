"""The admin listener's pages."""

import asyncio
from collections.abc import Callable

from aiohttp import web

from gateway.telemetry import exposition
from gateway.telemetry.metrics import Metrics


def admin_app(metrics: Metrics, is_ready: Callable[[], bool]) -> web.Application:
    rendering = asyncio.Lock()

    async def alive(request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def ready(request: web.Request) -> web.Response:
        return web.Response(text="ready\n") if is_ready() else web.Response(status=503, text="not ready\n")

    async def scrape(request: web.Request) -> web.Response:
        async with rendering:
            body = await asyncio.to_thread(exposition.render, metrics.snapshot())
        return web.Response(body=body, headers={"Content-Type": exposition.CONTENT_TYPE})

    app = web.Application()
    app.add_routes([web.get("/healthz", alive), web.get("/readyz", ready), web.get("/metrics", scrape)])
    return app
