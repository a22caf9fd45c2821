"""Choosing among a URL's variants (RFC 9111 section 4.1)."""

from gateway.http.fields import ReadOnlyFields, combined, tokens
from gateway.http.message import Request, fingerprint


def varied_fields(response_fields: ReadOnlyFields) -> tuple[str, ...]:
    names = set(tokens(combined(response_fields, "Vary")))
    if "Content-Encoding" in response_fields:
        # Backends that compress often forget to say so, and a client may not be able to decode it.
        names.add("accept-encoding")
    return tuple(sorted(names))


def selector(request: Request, names: tuple[str, ...]) -> str:
    """Equal for two requests that agree on the named fields."""
    return fingerprint(*[_value(request, name) for name in names]) if names else ""


def _value(request: Request, name: str) -> str:
    if request.identity is not None and (name == "authorization" or name in request.credential_fields):
        # The gateway may have removed the credential, but the upstream means "it depends on who asks".
        return f"{request.identity.credential} {combined(request.headers, name)}"
    value = combined(request.headers, name)
    return "absent" if value is None else f"={value}"
