"""Tokens made by joserfc, so that PyJWT is never checked against itself."""

import time

from joserfc import jwt
from joserfc.jwk import OctKey

SECRET = "a-shared-secret-of-32-bytes-or-more"


def token(key=SECRET, alg="HS256", kid=None, **claims):
    claims = {"sub": "alice", "exp": int(time.time()) + 600, **claims}
    header = {"alg": alg, **({"kid": kid} if kid else {})}
    key = OctKey.import_key(key) if isinstance(key, str | bytes) else key
    return jwt.encode(header, {name: value for name, value in claims.items() if value is not None}, key, [alg])


def bearer(*arguments, **claims):
    return {"Authorization": f"Bearer {token(*arguments, **claims)}"}
