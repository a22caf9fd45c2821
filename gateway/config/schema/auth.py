"""The `consumers` and `auth` sections."""

import re
from functools import cached_property
from hashlib import sha256
from typing import Annotated, Any, Literal, Self

import jwt
from cryptography.exceptions import UnsupportedAlgorithm
from pydantic import Field, model_validator

from gateway.config.mistakes import KeyMistakeError
from gateway.config.schema.values import (
    Duration,
    FieldName,
    File,
    Many,
    Scope,
    Section,
    from_text,
    matching,
    written,
)

Algorithm = Literal[
    "HS256", "HS384", "HS512", "RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"
]  # fmt: skip


def _key_digest(text: str) -> bytes | None:
    if text.lower().startswith("sha256:"):
        return bytes.fromhex(text[7:]) if re.fullmatch(r"[0-9a-fA-F]{64}", text[7:]) else None
    return sha256(text.encode()).digest() if re.fullmatch(r"[!-~]+", text) else None


KeyDigest = Annotated[
    bytes,
    from_text(_key_digest, "write the key (ASCII, no spaces), or sha256: and the 64 hex digits of its hash"),
]
ConsumerName = Annotated[
    str,
    matching(r"(?! )[^\x00-\x1f\x7f]{1,256}(?<! )", "a consumer's name is one line of up to 256 characters"),
]


class Consumer(Section):
    keys: Many[KeyDigest] = ()
    """API keys: each the key itself, or `sha256:HEX`."""
    scopes: Many[Scope] = ()
    """What the consumer's keys may do."""


class ApiKeyAuth(Section):
    type: Literal["api_key"]
    """A consumer's key, in `header` or as `Authorization: Bearer KEY` or `token KEY`."""
    header: FieldName = "X-API-Key"
    """The field that carries a bare key."""


class JwtAuth(Section):
    type: Literal["jwt"]
    """A signed token, as `Authorization: Bearer TOKEN`. It must have `sub` and `exp`."""
    algorithms: Annotated[Many[Algorithm], Field(min_length=1)]
    """The only algorithms accepted, whatever a token says."""
    secret: str | None = Field(default=None, repr=False)
    """The shared secret, for HS256, HS384 and HS512: at least 32, 48 and 64 bytes."""
    public_key_file: File | None = None
    """A PEM public key, for the other algorithms."""
    issuer: str | None = None
    """The required `iss`."""
    audience: Many[str] = ()
    """`aud` must name one of these. Without this key, a token that has an `aud` is refused."""
    leeway: Duration = written("0s")
    """Allowance for the issuer's clock, on `exp` and `nbf`."""

    @model_validator(mode="after")
    def _has_a_usable_key(self) -> Self:
        if (self.secret is None) == (self.public_key_file is None):
            raise ValueError("give exactly one of `secret` and `public_key_file`")
        _ = self.keys
        return self

    @cached_property
    def keys(self) -> dict[str, Any]:
        """The key for each algorithm, parsed once."""
        return {algorithm: self._key_for(algorithm) for algorithm in self.algorithms}

    def _key_for(self, name: str) -> Any:
        source = "secret" if self.public_key_file is None else "public_key_file"
        if name.startswith("HS") != (source == "secret"):
            raise KeyMistakeError("algorithms", f"{name} cannot be checked with `{source}`; remove one of them")
        algorithm = jwt.get_algorithm_by_name(name)
        try:
            key = algorithm.prepare_key(self.public_key_file.read_bytes() if self.public_key_file else self.secret)
        except (jwt.PyJWTError, ValueError, TypeError, UnsupportedAlgorithm):
            kind = "a shared secret" if source == "secret" else "a PEM public key"
            raise KeyMistakeError(source, f"this is not {kind} for {name}") from None
        if hasattr(key, "private_bytes"):
            raise KeyMistakeError(source, "this is a private key; give the public one")
        if algorithm.check_key_length(key):
            least = f"{int(name[2:]) // 8} bytes" if source == "secret" else "2048 bits"
            raise KeyMistakeError(source, f"too short for {name}; use at least {least} (RFC 7518)")
        return key


AuthMethod = Annotated[ApiKeyAuth | JwtAuth, Field(discriminator="type")]
