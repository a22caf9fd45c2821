"""The process around a gateway: its event loop, logs and signals."""

import asyncio
import gc
import logging
import resource
import signal
import sys
from collections.abc import Callable, Coroutine
from contextlib import ExitStack, suppress
from typing import Any

import uvloop

from gateway.config.loader import Loaded
from gateway.server.gateway import Gateway
from gateway.telemetry.access_log import AccessLog
from gateway.telemetry.metrics import Metrics
from gateway.telemetry.sink import LineSink, SinkHandler

log = logging.getLogger(__name__)


def run(main: Coroutine[Any, Any, None]) -> None:
    # Each request in flight holds two sockets, and the usual soft limit is 1024.
    with suppress(ValueError, OSError):
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    uvloop.run(main)


async def serve_until_stopped(loaded: Loaded, on_ready: Callable[[Gateway], None] | None = None) -> None:
    stop = asyncio.Event()
    loop = asyncio.get_running_loop()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)
    loop.add_signal_handler(signal.SIGHUP, log.warning, "SIGHUP ignored: restart the gateway to change its config")

    with ExitStack() as stack:
        output, errors = LineSink(sys.stdout.fileno()), LineSink(sys.stderr.fileno())
        stack.callback(output.close)
        stack.callback(errors.close)
        logging.basicConfig(level=logging.INFO, handlers=[SinkHandler(errors)])
        metrics = Metrics()
        metrics.watch("gateway_log_lines_dropped_total", lambda: output.dropped + errors.dropped)
        async with Gateway(loaded, metrics, AccessLog(output) if loaded.config.access_log else None) as gateway:
            # What start-up made lives for good, so the collector need not walk it again.
            gc.collect()
            gc.freeze()
            admin = f", admin on http://{gateway.admin_address}" if gateway.admin_address else ""
            log.info("listening on http://%s%s", gateway.address, admin)
            if on_ready is not None:
                on_ready(gateway)
            await stop.wait()
            log.info("draining")
            # A second Ctrl-C does not wait.
            loop.remove_signal_handler(signal.SIGINT)
            signal.signal(signal.SIGINT, signal.SIG_DFL)
