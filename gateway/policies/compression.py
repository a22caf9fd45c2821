"""`compress`. It sits inside the cache, so a hit is not compressed again.

A compressed body is another representation, so its ETag gets the coding as a suffix. The suffix comes off
again in a request's conditions, which keeps 304s and If-Match working with the upstream's own tags.
"""

import re
from collections.abc import Sequence

from gateway.config.schema.cache import Compression
from gateway.http.bodies import closing_on_error
from gateway.http.codings import Encoder
from gateway.http.fields import Fields, add_vary, combined, entity_tags, media_type, tokens
from gateway.http.message import Request, Response, Stream
from gateway.http.negotiation import choices
from gateway.http.policy import Handler

_COMPRESSIBLE = re.compile(r"text/(?!event-stream).*|.*[/+](?:json|xml|javascript|yaml|x-ndjson)").fullmatch
_OF_THE_PLAIN_BODY = ("Content-Length", "Accept-Ranges", "Content-MD5", "Digest", "Content-Digest", "Repr-Digest")


def choose_coding(accepted: str, offered: Sequence[str]) -> str | None:
    weights = {choice.value: choice.weight for choice in choices(accepted)}
    best = max(offered, key=lambda coding: weights.get(coding, weights.get("*", 0)))
    weight = weights.get(best, weights.get("*", 0))
    return best if weight > 0 and weight >= weights.get("identity", 0) else None


def _suffixed(tag: str, coding: str) -> str:
    return f'{tag[:-1]}-gw-{coding}"' if tag.endswith('"') else f"{tag}-gw-{coding}"


class Compressor:
    def __init__(self, inner: Handler, config: Compression) -> None:
        self._inner = inner
        self._config = config

    async def handle(self, request: Request) -> Response:
        asked = request.headers
        coding = choose_coding(combined(asked, "Accept-Encoding") or "", self._config.codings)
        held = combined(asked, "If-None-Match")
        if held is not None or "If-Match" in asked:
            request.headers = self._with_upstream_tags(asked, coding)
        try:
            response = await self._inner(request)
        finally:
            request.headers = asked
        fields = response.headers
        if response.status == 304:
            add_vary(fields, "Accept-Encoding")
            if coding is not None and held is not None and "ETag" in fields:
                ours = _suffixed(fields["ETag"], coding).removeprefix("W/")
                fields["ETag"] = next((tag for tag in entity_tags(held) if tag.endswith(ours)), fields["ETag"])
        elif self._is_worth_it(request, response):
            add_vary(fields, "Accept-Encoding")
            if coding is not None and request.method != "HEAD" and response.status != 206:
                with closing_on_error(response):
                    await _compress(response, coding)
        return response

    def _with_upstream_tags(self, asked: Fields, coding: str | None) -> Fields:
        asked = asked.copy()
        # Any representation's tag will do for If-Match, but a 304 is only for the one that would be sent.
        for name, codings in (("If-Match", self._config.codings), ("If-None-Match", [coding] if coding else [])):
            if (listed := combined(asked, name)) is not None:
                for each in codings:
                    listed = listed.replace(f"-gw-{each}", "")
                asked[name] = listed
        return asked

    def _is_worth_it(self, request: Request, response: Response) -> bool:
        fields, body = response.headers, response.body
        size = len(body) if isinstance(body, bytes) else body.length
        return (
            response.status not in (101, 204)
            and (size is None or size >= self._config.min_size or request.method == "HEAD")
            and "Content-Encoding" not in fields
            and _COMPRESSIBLE(media_type(fields)) is not None
            and "no-transform" not in tokens(combined(fields, "Cache-Control"))
        )


async def _compress(response: Response, coding: str) -> None:
    fields, body = response.headers, response.body
    for name in _OF_THE_PLAIN_BODY:
        fields.popall(name, None)
    fields["Content-Encoding"] = coding
    if isinstance(body, bytes):
        response.body = await Encoder(coding).encode(body, last=True)
    else:
        response.body = _Compressing(body, Encoder(coding))
    if "ETag" in fields:
        tag = _suffixed(fields["ETag"], coding)
        # A feed is flushed wherever its pieces happen to end, so its bytes differ from one time to the next.
        is_a_feed = not isinstance(body, bytes) and body.length is None
        fields["ETag"] = f"W/{tag.removeprefix('W/')}" if is_a_feed else tag


class _Compressing:
    length: int | None = None

    def __init__(self, source: Stream, encoder: Encoder) -> None:
        self._source = source
        self._encoder = encoder
        self._ended = False
        # With a known length nobody is waiting for one piece, and unflushed output is the same however it arrives.
        self._is_a_feed = source.length is None

    async def read(self) -> bytes:
        while not self._ended:
            piece = await self._source.read()
            self._ended = not piece
            if encoded := await self._encoder.encode(piece, last=self._ended, flush=self._is_a_feed):
                return encoded
        return b""

    def close(self) -> None:
        self._source.close()
