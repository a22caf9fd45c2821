"""`type: api_key`."""

from gateway.config.schema.auth import ApiKeyAuth
from gateway.http.message import Request
from gateway.policies.auth.consumers import Directory
from gateway.policies.auth.method import BEARER, BY_AUTHORIZATION, BadCredentialError, Proof, authorization, only_value


class ApiKey:
    challenge = BEARER
    asks_a_service = False

    def __init__(self, config: ApiKeyAuth, directory: Directory) -> None:
        self._header = config.header
        self._by_header: tuple[str, ...] = (config.header.lower(),)
        self._directory = directory

    def authenticate(self, request: Request) -> Proof | None:
        in_authorization = authorization(request, "bearer", "token")
        key, fields = only_value(request.received, self._header), self._by_header
        if key is None or (fields == BY_AUTHORIZATION and in_authorization is not None):
            key, fields = in_authorization, BY_AUTHORIZATION
        try:
            return None if key is None else (self._directory.by_key(key), fields)
        except BadCredentialError as error:
            error.field = fields[0]
            raise
