"""What every way of signing in has in common."""

from typing import Protocol, TypeAlias

from gateway.http.errors import GatewayError
from gateway.http.fields import ReadOnlyFields
from gateway.http.message import Identity, Request

# Who signed in, and the lower-case name of the field that said so.
Proof: TypeAlias = tuple[Identity, str]


class BadCredentialError(Exception):
    """`reason` is a metrics label, and `detail` is for the client."""

    def __init__(self, reason: str = "invalid", detail: str = "The credential is not valid.") -> None:
        self.reason = reason
        self.detail = detail


class Method(Protocol):
    challenge: str
    """For `WWW-Authenticate`."""

    def authenticate(self, request: Request) -> Proof | None:
        """None if the request has no credential of this kind. Raises BadCredentialError for a wrong one."""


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
