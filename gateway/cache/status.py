"""Says what the cache did (RFC 9211), on refusals and errors too."""

from gateway.http.message import Request, Response
from gateway.http.policy import Policy
from gateway.telemetry.metrics import Metrics


class CacheStatus(Policy):
    def __init__(self, label: str, metrics: Metrics) -> None:
        self._label = label
        self._results = metrics.counter("gateway_cache_results_total")

    def on_response(self, request: Request, response: Response) -> None:
        if request.cache_result is not None:
            self._results[self._label, request.cache_result] += 1
        response.headers.add("Cache-Status", f"gateway; {request.cache_status}")
