"""The checks, from the cheapest to the dearest."""

import asyncio
from collections.abc import Awaitable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from gateway.config.schema.manners import Validation
from gateway.http.bodies import whole_body
from gateway.http.codings import decode_body
from gateway.http.errors import Flaw, GatewayError
from gateway.http.fields import media_type
from gateway.http.json_text import BadJsonError, is_json, parse_json
from gateway.http.message import Request
from gateway.http.policy import Policy
from gateway.policies.validation.budget import TooSlowError

if TYPE_CHECKING:
    from gateway.policies.validation.operations import Operation

_LARGEST_ON_THE_LOOP = 2048
_SECONDS_ON_THE_LOOP = 0.005
_SECONDS_IN_A_THREAD = 2.0
# Apart from the loop's own threads, which reloads and scrapes need.
_THREADS = ThreadPoolExecutor(2, "validation")


class Validator(Policy):
    def __init__(self, config: Validation, max_depth: int) -> None:
        self._config = config
        self._statuses = config.statuses
        self._max_depth = max_depth
        self._operations = None
        if config.openapi is not None:
            # Here, so that a gateway with no OpenAPI file does not carry jsonschema.
            from gateway.policies.validation.operations import Operations

            self._operations = Operations(config.openapi, config)

    def on_request(self, request: Request) -> Awaitable[None] | None:
        config, headers = self._config, request.headers
        if config.user_agent and not headers.get("User-Agent"):
            flaw = Flaw("header", "User-Agent", "Send a User-Agent field that names your application.", missing=True)
            raise GatewayError(self._statuses.user_agent, flaw.detail, flaws=[flaw])
        if request.body is not None and config.content_type and media_type(headers) not in config.content_type:
            raise self._wrong_type(config.content_type)
        operation = None if self._operations is None else self._operations.check_parameters(request)
        if request.body is None:
            if operation is not None and operation.needs_body:
                raise self._no_body()
            return None
        if operation is not None and operation.media_types and operation.media_type_for(media_type(headers)) is None:
            raise self._wrong_type(operation.media_types)
        return self._check_body(request, operation) if config.json_object or (operation and is_json(headers)) else None

    async def _check_body(self, request: Request, operation: "Operation | None") -> None:
        limit = self._config.max_body
        body = await decode_body(await whole_body(request, limit), request.headers, limit)
        if body is None:
            raise GatewayError(400, f"The body's Content-Encoding cannot be undone within {limit} bytes.")
        if not body:
            if operation is not None and operation.needs_body:
                raise self._no_body()
            return
        check = partial(self._check_json, body, media_type(request.headers), operation)
        if len(body) <= _LARGEST_ON_THE_LOOP:
            with suppress(TooSlowError):
                check(_SECONDS_ON_THE_LOOP)
                return
        try:
            await asyncio.get_running_loop().run_in_executor(_THREADS, check, _SECONDS_IN_A_THREAD)
        except TooSlowError:
            raise GatewayError(413, "The body takes too long to check.") from None

    def _check_json(self, body: bytes, kind: str, operation: "Operation | None", seconds: float) -> None:
        try:
            document: Any = parse_json(body, self._max_depth, unique_keys=True)
            if self._config.json_object and not isinstance(document, dict):
                raise BadJsonError("must be a JSON object")
        except BadJsonError as error:
            raise GatewayError(self._statuses.json_syntax, f"The body {error}.") from None
        if operation is not None and (flaws := operation.body_flaws(kind, document, seconds)):
            raise GatewayError(self._statuses.body, "The body does not match its schema.", flaws=flaws)

    def _wrong_type(self, allowed: Iterable[str]) -> GatewayError:
        flaw = Flaw("header", "Content-Type", f"The Content-Type must be {' or '.join(allowed)}.")
        return GatewayError(self._statuses.content_type, flaw.detail, flaws=[flaw])

    def _no_body(self) -> GatewayError:
        return GatewayError(self._statuses.json_syntax, "This request needs a body.")
