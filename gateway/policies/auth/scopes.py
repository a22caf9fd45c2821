"""What a caller may do. Where scopes are given by method, a method that is not covered is refused."""

from collections.abc import Mapping

from gateway.config.schema.methods import ANY_METHOD, for_method
from gateway.http.fields import NameFilter
from gateway.http.message import Request
from gateway.http.policy import Policy
from gateway.policies.auth.refusals import Refusals

METHOD_OVERRIDES = NameFilter(r"x.(?:http.method(?:.override)?|method.override)$")


class Scopes(Policy):
    def __init__(self, scopes: Mapping[str, tuple[str, ...]], refusals: Refusals) -> None:
        self._scopes = scopes
        self._refusals = refusals

    def on_request(self, request: Request) -> None:
        self._check(request, request.method)
        if self._scopes.keys() != {ANY_METHOD}:
            # Some frameworks would treat the request as the method that such a field names.
            for name in METHOD_OVERRIDES.find(request.headers):
                for method in request.headers.getall(name):
                    self._check(request, method.upper())

    def _check(self, request: Request, method: str) -> None:
        needed = for_method(self._scopes, method)
        if needed == ():
            return
        if request.identity is None and needed:
            raise self._refusals.missing()
        if request.identity is None or needed is None or not all(map(request.identity.scopes.__contains__, needed)):
            raise self._refusals.lacking(needed or ())
