"""A route's path parameters, `strip_prefix` and `rewrite`. All three work on the bytes as they were sent."""

from collections.abc import Mapping

from gateway.config.schema.routes import PARAMETER, Route
from gateway.http.errors import GatewayError
from gateway.http.message import Request
from gateway.http.policy import Policy
from gateway.http.target import decode, raw_segments, split_after


def replacement_prefix(route: Route, request: Request) -> str:
    """What stands in the upstream's path where the matched prefix was."""
    return PARAMETER.sub(lambda match: request.params[match[1]], route.rewrite or "")


class PathParameters(Policy):
    def __init__(self, positions: Mapping[str, int]) -> None:
        self._positions = positions

    def on_request(self, request: Request) -> None:
        segments = raw_segments(request.path)
        request.params = {name: segments[position] for name, position in self._positions.items()}
        for value in request.params.values():
            # A backend would read `;x` or `%2F` as no segment at all, and the next one in its place.
            if value[0] in ";%\\" and not decode(value).partition(";")[0].strip("/\\"):
                raise GatewayError(400, "A path parameter is empty.")


class PathRewrite(Policy):
    def __init__(self, route: Route) -> None:
        self._route = route
        self._depth = len(route.segments)

    def on_request(self, request: Request) -> None:
        matched, rest = split_after(request.path, self._depth)
        replacement = replacement_prefix(self._route, request)
        request.upstream_path = (replacement.removesuffix("/") if rest else replacement) + rest
        if matched and not replacement.strip("/"):
            # Without doubled slashes, which a backend would turn into a link to another host.
            request.headers["X-Forwarded-Prefix"] = "/".join([request.prefix, *raw_segments(matched)])
