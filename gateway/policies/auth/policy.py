"""Who is calling. A wrong credential is never treated as no credential, nor an outage as a wrong credential."""

from collections.abc import Awaitable, Iterator, Sequence
from typing import TypeAlias

from gateway.config.schema.routes import ANONYMOUS, Route
from gateway.http.errors import GatewayError
from gateway.http.message import Request
from gateway.http.policy import Policy
from gateway.policies.auth.lockout import LockoutGuard
from gateway.policies.auth.method import BadCredentialError, Method, Proof
from gateway.policies.auth.refusals import Refusals

_Setback: TypeAlias = BadCredentialError | GatewayError | None


class Authentication(Policy):
    def __init__(
        self, route: Route, methods: Sequence[Method], refusals: Refusals, lockout: LockoutGuard | None
    ) -> None:
        # A credential that can be checked here is never sent to a service.
        self._methods = sorted(methods, key=lambda method: method.asks_a_service)
        self._admits_anonymous = ANONYMOUS in route.auth
        self._forwards_credentials = route.forward_credentials
        self._refusals = refusals
        self._lockout = lockout
        self._spares_a_service = self._methods[-1].asks_a_service

    def on_request(self, request: Request) -> Awaitable[None] | None:
        if self._spares_a_service and self._lockout is not None and self._lockout.suspects(request):
            return self._try_unless_locked(request, self._lockout)
        return self._try(request, iter(self._methods), None)

    async def _try_unless_locked(self, request: Request, lockout: LockoutGuard) -> None:
        await lockout.review(request, None, self._refusals)
        if (pending := self._try(request, iter(self._methods), None)) is not None:
            await pending

    def _try(self, request: Request, methods: Iterator[Method], setback: _Setback) -> Awaitable[None] | None:
        """A plain call until some method has to wait."""
        for method in methods:
            try:
                proof = method.authenticate(request)
            except BadCredentialError as error:
                setback = _more_telling(setback, error)
                continue
            if isinstance(proof, tuple):
                return self._admit(request, proof)
            if proof is not None:
                return self._wait(request, proof, methods, setback)
        if isinstance(setback, GatewayError):
            self._refusals.count("unavailable")
            raise setback
        if setback is None and "Authorization" in request.received:
            setback = BadCredentialError("unsupported", "This route does not take that kind of credential.")
        return None if setback is None and self._admits_anonymous else self._refuse(request, setback)

    async def _wait(self, request: Request, proof: Awaitable[Proof], rest: Iterator[Method], setback: _Setback) -> None:
        try:
            pending = self._admit(request, await proof)
        except BadCredentialError as error:
            pending = self._try(request, rest, _more_telling(setback, error))
        except GatewayError as error:
            if error.status != 503:
                raise
            pending = self._try(request, rest, error)
        if pending is not None:
            await pending

    def _admit(self, request: Request, proof: Proof) -> Awaitable[None] | None:
        request.identity, request.credential_fields = identity, fields = proof
        if identity.suspended:
            return self._refuse(request, None)
        headers = request.headers
        if not self._forwards_credentials:
            for field in fields:
                headers.popall(field, None)
        if identity.fields:
            headers.update(identity.fields)
        headers["X-Consumer-Id"] = identity.name
        headers["X-Consumer-Scopes"] = " ".join(identity.scopes)
        return None

    async def _refuse(self, request: Request, wrong: BadCredentialError | None) -> None:
        if self._lockout is not None:
            await self._lockout.review(request, wrong, self._refusals)
        if wrong is not None:
            raise self._refusals.wrong(wrong)
        raise self._refusals.missing() if request.identity is None else self._refusals.suspended()


def _more_telling(earlier: _Setback, error: BadCredentialError) -> _Setback:
    """An outage outranks a refusal, and the method that recognised a credential has the most to say about it."""
    return error if earlier is None or (isinstance(earlier, BadCredentialError) and error.detail) else earlier
