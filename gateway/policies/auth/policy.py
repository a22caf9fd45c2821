"""Who is calling, and whether they may. A wrong credential is never treated as no credential."""

from collections.abc import Sequence

from gateway.config.schema.routes import ANONYMOUS, Route
from gateway.http.errors import GatewayError
from gateway.http.message import Request
from gateway.http.policy import Policy
from gateway.policies.auth.method import BadCredentialError, Method
from gateway.telemetry.metrics import Metrics


class _Refusing(Policy):
    def __init__(self, route: Route, methods: Sequence[Method], metrics: Metrics) -> None:
        self._route = route
        self._methods = methods
        self._challenges = list(dict.fromkeys(method.challenge for method in methods))
        self._failures = metrics.counter("gateway_auth_failures_total")

    def _refusal(self, status: int, reason: str, detail: str, bearer_error: str = "") -> GatewayError:
        self._failures[self._route.label, reason] += 1
        fields = [
            # RFC 6750 section 3.1
            (
                "WWW-Authenticate",
                f"{each}, {bearer_error}" if bearer_error and each.startswith("Bearer") else each,
            )
            for each in self._challenges
        ]
        return GatewayError(status, detail, fields=fields)

    def _missing(self) -> GatewayError:
        return self._refusal(401, "missing", "This route needs a credential.")


class Authentication(_Refusing):
    def on_request(self, request: Request) -> None:
        wrong = None
        for method in self._methods:
            try:
                proof = method.authenticate(request)
            except BadCredentialError as error:
                # The method that recognised the credential has the most to say about it.
                wrong = error if wrong is None or error.detail != BadCredentialError().detail else wrong
                continue
            if proof is not None:
                identity, field = proof
                request.identity, request.credential_field = proof
                if not self._route.forward_credentials:
                    request.headers.popall(field, None)
                request.headers["X-Consumer-Id"] = identity.name
                request.headers["X-Consumer-Scopes"] = " ".join(identity.scopes)
                return
        if wrong is None and "Authorization" in request.received:
            wrong = BadCredentialError(detail="This route does not take that kind of credential.")
        if wrong is not None:
            raise self._refusal(401, wrong.reason, wrong.detail, 'error="invalid_token"')
        if ANONYMOUS not in self._route.auth:
            raise self._missing()


class Scopes(_Refusing):
    def on_request(self, request: Request) -> None:
        if request.identity is None:
            raise self._missing()
        needed = self._route.scopes
        for scope in needed:
            if scope not in request.identity.scopes:
                error = f'error="insufficient_scope", scope="{" ".join(needed)}"'
                raise self._refusal(403, "scope", f"This route needs the scope {scope}.", error)
