"""`type: jwt`. A token is verified once, and remembered until it expires."""

from collections.abc import Collection
from typing import Any

import jwt

from gateway.config.schema.auth import JwtAuth
from gateway.http.message import Identity, Request
from gateway.policies.auth.claims import identity_from
from gateway.policies.auth.method import BadCredentialError, Proof, authorization
from gateway.policies.auth.remembered import Remembered, digest

_VERDICTS: dict[type[Exception], tuple[str, str]] = {
    jwt.ExpiredSignatureError: ("expired", "The token has expired."),
    jwt.ImmatureSignatureError: ("invalid", "The token is not valid yet."),
    jwt.InvalidAudienceError: ("invalid", "The token is for another audience."),
    jwt.InvalidIssuerError: ("invalid", "The token is from another issuer."),
    jwt.MissingRequiredClaimError: ("invalid", "The token lacks a required claim: exp, iss or aud."),
}


class Jwt:
    challenge = 'Bearer realm="api"'

    def __init__(self, name: str, config: JwtAuth, kept_claims: Collection[str], capacity: int) -> None:
        self._name = name
        self._config = config
        self._kept_claims = kept_claims
        self._verified: Remembered[Proof] = Remembered(capacity)

    def authenticate(self, request: Request) -> Proof | None:
        token = authorization(request, "bearer")
        if token is None:
            return None
        key = digest(token)
        proof = self._verified.get(key)
        if proof is None:
            claims = self._verify(token)
            proof = self._identity(claims, token), "authorization"
            self._verified.put(key, proof, int(claims["exp"]) + self._config.leeway)
        return proof

    def _identity(self, claims: dict[str, Any], token: str) -> Identity:
        issuer = self._config.issuer
        realm = f"issuer {issuer}" if issuer else f"method {self._name} {claims.get('iss')!r}"
        # The signature has more than one valid spelling, so it is no part of what names the credential.
        return identity_from(claims, realm, digest(token.rpartition(".")[0]), self._kept_claims)

    def _verify(self, token: str) -> dict[str, Any]:
        config = self._config
        try:
            algorithm = jwt.get_unverified_header(token)["alg"]
            claims = jwt.decode(
                token,
                config.keys[algorithm],
                algorithms=[algorithm],
                issuer=config.issuer,
                audience=config.audience or None,
                leeway=config.leeway,
                # `iat` is only a record, and an issuer's clock may run a second ahead of ours.
                options={"require": ["exp"], "verify_iat": False, "verify_sub": False, "verify_jti": False},
            )
            float(claims["exp"])
        except Exception as error:
            # Not only PyJWT's own errors: an odd token can make it raise TypeError or RecursionError.
            raise BadCredentialError(*_VERDICTS.get(type(error), ())) from None
        return claims
