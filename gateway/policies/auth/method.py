"""What every way of signing in has in common."""

from collections.abc import Awaitable
from typing import Protocol, TypeAlias

from gateway.http.errors import GatewayError
from gateway.http.fields import ReadOnlyFields
from gateway.http.message import Identity, Request

BEARER = 'Bearer realm="api"'
# Who signed in, and the lower-case names of the fields that said so.
Proof: TypeAlias = tuple[Identity, tuple[str, ...]]
BY_AUTHORIZATION = ("authorization",)


class BadCredentialError(Exception):
    """`reason` is a metrics label, `detail` is for the client, and `user` is who the credential claimed to be."""

    def __init__(self, reason: str = "invalid", detail: str | None = None, user: str | None = None) -> None:
        self.reason = reason
        self.detail = detail
        self.user = user
        self.field = "authorization"  # where the credential was


class Method(Protocol):
    challenge: str
    """For `WWW-Authenticate`."""
    asks_a_service: bool

    def authenticate(self, request: Request) -> Proof | Awaitable[Proof] | None:
        """None if the request has no credential of this kind.

        Raises BadCredentialError for a wrong one, and a 503 GatewayError if it cannot tell.
        """


def only_value(fields: ReadOnlyFields, name: str) -> str | None:
    values = fields.getall(name, None)
    if values is None:
        return None
    if len(values) > 1:
        # The gateway would check one, and the backend might read the other.
        raise GatewayError(400, f"Send at most one {name} field.")
    return values[0]


def authorization(request: Request, *schemes: str) -> str | None:
    """The credential in `Authorization`, if its scheme is one of the lower-case `schemes`."""
    scheme, _, credential = (only_value(request.received, "Authorization") or "").partition(" ")
    return credential.lstrip(" ") if scheme.lower() in schemes else None
