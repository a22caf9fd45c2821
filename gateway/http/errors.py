"""The one error type, and the answers made from it."""

import json
from collections.abc import Iterable
from http import HTTPStatus

from multidict import CIMultiDict

from gateway.http.message import Response

REASONS = {status.value: status.phrase for status in HTTPStatus}


class GatewayError(Exception):
    """Ends a request with an answer of the gateway's own.

    `detail` is for the client and never repeats its input. `cause` is for the operator's log.
    """

    def __init__(
        self, status: int, detail: str, *, fields: Iterable[tuple[str, str]] = (), cause: str | None = None
    ) -> None:
        super().__init__(detail)
        self.status = status
        self.detail = detail
        self.fields = tuple(fields)
        self.cause = cause or detail


def json_response(status: int, document: object, content_type: str = "application/json") -> Response:
    body = json.dumps(document).encode() + b"\n"
    fields = [
        ("Content-Type", content_type),
        ("Content-Length", str(len(body))),
        ("Cache-Control", "no-store"),
    ]
    return Response(status, CIMultiDict(fields), body)


def error_response(error: GatewayError) -> Response:
    """RFC 9457 problem details."""
    problem = {
        "type": "about:blank",
        "title": REASONS.get(error.status, "Error"),
        "status": error.status,
        "detail": error.detail,
    }
    response = json_response(error.status, problem, "application/problem+json")
    response.headers.extend(error.fields)
    return response


def no_route() -> GatewayError:
    return GatewayError(404, "No route matches this request.")


def try_again(detail: str, cause: str | None = None) -> GatewayError:
    return GatewayError(503, detail, fields=[("Retry-After", "1")], cause=cause)


def body_too_large(limit: int) -> GatewayError:
    return GatewayError(413, f"The request body is larger than {limit} bytes.")
