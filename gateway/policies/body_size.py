"""Refuses a body whose declared length is too large. A chunked one is counted as it is read."""

from gateway.http.errors import body_too_large
from gateway.http.message import Request
from gateway.http.policy import Policy


class BodySize(Policy):
    def __init__(self, limit: int) -> None:
        self._limit = limit

    def on_request(self, request: Request) -> None:
        body = request.body
        if body is not None and (len(body) if isinstance(body, bytes) else body.length or 0) > self._limit:
            raise body_too_large(self._limit)
