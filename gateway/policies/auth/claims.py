"""From a token's verified claims to an identity."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from gateway.http.message import Identity, fingerprint
from gateway.policies.auth.method import BadCredentialError

# A backend trims the ends of a field, so "admin " would be read as "admin".
_IS_NAME = re.compile(r"(?!\s)[^\x00-\x1f\x7f\ud800-\udfff]{1,256}(?<!\s)").fullmatch
_IS_SCOPE = re.compile(r"[!#-\[\]-~]+").fullmatch


def _scopes(claims: Mapping[str, Any]) -> tuple[str, ...]:
    granted = claims.get("scope", claims.get("scp"))
    if isinstance(granted, str):
        granted = granted.split(" ")
    if not isinstance(granted, list):
        return ()
    return tuple(scope for scope in granted if isinstance(scope, str) and _IS_SCOPE(scope))


def identity_from(claims: Mapping[str, Any], realm: str, credential: bytes, kept: Collection[str]) -> Identity:
    """`kept` names the claims that some policy reads. The rest are not worth their memory."""
    subject = claims.get("sub")
    name = str(subject) if type(subject) is int else subject
    if not isinstance(name, str) or not _IS_NAME(name):
        raise BadCredentialError(detail="The token has no usable subject.")
    return Identity(
        name,
        realm,
        fingerprint(realm, name),
        fingerprint("token", credential.hex()),
        _scopes(claims),
        {claim: claims[claim] for claim in kept if claim in claims},
    )
