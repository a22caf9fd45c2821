"""`jsonp`: `?callback=f` turns any answer to a GET, a refusal too, into a script that calls `f`."""

import json
import re
from collections.abc import Awaitable
from typing import Any

from multidict import CIMultiDict

from gateway.config.schema.routes import Route
from gateway.http.codings import off_the_loop
from gateway.http.fields import combined
from gateway.http.json_text import BadJsonError, parse_json, plain_body
from gateway.http.links import parse_links
from gateway.http.message import Request, Response
from gateway.http.policy import Policy
from gateway.http.query import bad_parameter, pairs_of, query_of

_IS_CALLBACK = re.compile(r"(?=.{1,128}\Z)[A-Za-z_$][\w$]*(?:\.[A-Za-z_$][\w$]*)*", re.ASCII).fullmatch
# A script is always fetched whole and plain.
_NOT_ASKED = ("Accept-Encoding", "Range", "If-Range", "If-None-Match", "If-Modified-Since")
_TOLD_IN_META = ("Retry-After", "Location")


class Jsonp(Policy):
    def __init__(self, route: Route, max_depth: int) -> None:
        self._route = route
        self._max_depth = max_depth

    def on_request(self, request: Request) -> None:
        pairs = pairs_of(request.query) if request.method == "GET" else []
        callbacks = [pair.value for pair in pairs if pair.name == "callback"]
        if not callbacks:
            return
        if len(callbacks) > 1 or not _IS_CALLBACK(callbacks[0]):
            raise bad_parameter("callback", "must be one plain name, such as handle or app.handle")
        request.notes[self] = callbacks[0]
        request.cached_query = request.upstream_query = query_of(pair for pair in pairs if pair.name != "callback")
        # Any site can load a script, and the browser would send it with its user's cookies.
        request.received = received = request.received.copy()
        received.popall("Cookie", None)
        for name in ("Cookie", *_NOT_ASKED):
            request.headers.popall(name, None)

    def on_response(self, request: Request, response: Response) -> Awaitable[None] | None:
        return self._wrap(request, response) if self in request.notes and response.status != 101 else None

    async def _wrap(self, request: Request, response: Response) -> None:
        fields = response.headers
        body = await plain_body(response, self._route.max_edit, self._route.timeout)
        response.close()
        meta: dict[str, Any] = {"status": response.status, **dict(line.split(": ", 1) for line in request.answer_lines)}
        meta |= {name: fields[name] for name in _TOLD_IN_META if name in fields}
        if links := parse_links(combined(fields, "Link") or ""):
            meta["Link"] = links
        if body is None:
            request.failure = "the answer is too large for JSON-P, or broke off"
            meta["status"], data = 502, '{"message": "The answer is too large for JSON-P, or broke off."}'
        else:
            data = await off_the_loop(len(body), lambda: self._as_script(body))
        # The comment keeps a callback's name from being the first bytes, which plugins have sniffed as a program.
        response.body = f'/**/{request.notes[self]}({{"meta": {json.dumps(meta)}, "data": {data}}})'.encode()
        response.status, response.reason = 200, ""
        response.headers = kept = CIMultiDict({"Content-Type": "application/javascript; charset=utf-8"})
        kept.extend({"X-Content-Type-Options": "nosniff", "Cache-Control": "no-store"})
        kept.extend((name, value) for name, value in fields.items() if name.lower() in ("cache-status", "link"))

    def _as_script(self, body: bytes) -> str:
        """Only valid JSON goes in as it is. Anything else would be run by the page, so it goes as a string."""
        try:
            parse_json(body, self._max_depth)
        except BadJsonError:
            return json.dumps(body.decode(errors="replace")) if body else "null"
        return body.decode("utf-8-sig").strip().replace("\u2028", "\\u2028").replace("\u2029", "\\u2029")
