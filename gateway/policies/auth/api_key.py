"""`type: api_key`."""

from gateway.config.schema.auth import ApiKeyAuth
from gateway.http.message import Request
from gateway.policies.auth.consumers import Directory
from gateway.policies.auth.method import BadCredentialError, Proof, authorization, only_value


class ApiKey:
    challenge = 'Bearer realm="api"'

    def __init__(self, config: ApiKeyAuth, directory: Directory) -> None:
        self._header = config.header
        self._field = config.header.lower()
        self._directory = directory

    def authenticate(self, request: Request) -> Proof | None:
        in_authorization = authorization(request, "bearer", "token")
        key, field = only_value(request.received, self._header), self._field
        if key is None or (field == "authorization" and in_authorization is not None):
            key, field = in_authorization, "authorization"
        if key is None:
            return None
        identity = self._directory.by_key(key)
        if identity is None:
            raise BadCredentialError
        return identity, field
