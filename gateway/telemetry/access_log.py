"""One JSON line a request. No header value and no query is logged, since either may hold a credential."""

import time
from functools import lru_cache
from json.encoder import encode_basestring_ascii as quoted

from gateway.http.message import Request
from gateway.telemetry.sink import LineSink

_MOST_PATH = 1024
_MOST_HOST = 260


@lru_cache(maxsize=2)
def _second(epoch_seconds: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(epoch_seconds))


class AccessLog:
    def __init__(self, sink: LineSink) -> None:
        self._sink = sink

    def record(self, request: Request, route: str, status: int, seconds: float) -> None:
        # Formatted by hand because json.dumps of a dict takes three times as long.
        second, millisecond = divmod(int(time.time() * 1000), 1000)
        line = (
            f'{{"time":"{_second(second)}.{millisecond:03}Z","request_id":{quoted(request.id)},'
            f'"client":{quoted(request.address)},"method":{quoted(request.method)},'
            f'"host":{quoted(request.host[:_MOST_HOST])},"path":{quoted(request.path[:_MOST_PATH])},'
            f'"route":{quoted(route)},"status":{status},"bytes":{request.bytes_sent},'
            f'"duration_ms":{seconds * 1000:.2f}'
        )
        if request.upstream_seconds is not None:
            line += f',"upstream_ms":{request.upstream_seconds * 1000:.2f}'
        if request.identity is not None:
            line += f',"consumer":{quoted(request.identity.name)}'
        if request.cache_result is not None:
            line += f',"cache":"{request.cache_result}"'
        if request.shadow_refusals:
            line += f',"shadow":"{request.shadow_refusals.lstrip()}"'
        if request.failure is not None:
            line += f',"error":{quoted(request.failure)}'
        self._sink.write(line + "}\n")
