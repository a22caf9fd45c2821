"""An upstream: its targets, and which of them is next."""

import ssl
from functools import cache
from itertools import cycle
from pathlib import Path

from gateway.config.schema.upstreams import Upstream
from gateway.telemetry.metrics import Metrics
from gateway.upstream.pool import Pool


@cache
def _tls_context(ca_file: Path | None) -> ssl.SSLContext:
    context = ssl.create_default_context(cafile=ca_file)
    context.set_alpn_protocols(["http/1.1"])
    return context


class Backend:
    def __init__(self, name: str, config: Upstream, max_head: int, metrics: Metrics) -> None:
        self.name = name
        self.durations = metrics.histogram("gateway_upstream_duration_seconds", name)
        self.pools = [
            Pool(
                url,
                _tls_context(config.ca_file) if url.scheme == "https" else None,
                config.connect_timeout,
                config.max_connection_age,
                max_head,
            )
            for url in config.targets
        ]
        self.next_pool = cycle(self.pools).__next__

    def pool_after(self, failed: Pool) -> Pool | None:
        others = [pool for pool in self.pools if pool is not failed]
        return max(others, key=lambda pool: pool.reachable, default=None)

    def close(self) -> None:
        for pool in self.pools:
            pool.close()
