"""Conditional requests (RFC 9110 section 13)."""

import re

from gateway.http.dates import parse_date
from gateway.http.fields import ReadOnlyFields, combined
from gateway.http.message import Response

_ENTITY_TAG = re.compile(r'(?:W/)?"[^"]*"|[^\s,]+')
# Section 15.4.5: these describe a body, and a 304 has none.
_BODY_FIELDS = ("Content-Type", "Content-Length", "Content-Encoding", "Content-Language", "Content-Range")


def weakly_equal(one: str, other: str) -> bool:
    # Some backends leave the quotes off their tags, and some clients put them back.
    return one.removeprefix("W/").strip('"') == other.removeprefix("W/").strip('"')


def is_unmodified(asked: ReadOnlyFields, status: int, fields: ReadOnlyFields) -> bool:
    """Whether a GET or HEAD with the `asked` fields already has this answer."""
    if not 200 <= status < 300:
        return False
    if (listed := combined(asked, "If-None-Match")) is not None:
        etag = fields.get("ETag")
        return listed == "*" or (
            etag is not None and any(weakly_equal(etag, tag) for tag in _ENTITY_TAG.findall(listed))
        )
    if "If-Modified-Since" not in asked:
        return False
    since = parse_date(combined(asked, "If-Modified-Since"))
    modified = parse_date(fields.get("Last-Modified"))
    return since is not None and modified is not None and modified <= since


def conditionally(asked: ReadOnlyFields, response: Response) -> Response:
    """The response, or the 304 that stands for it."""
    if not is_unmodified(asked, response.status, response.headers):
        return response
    response.close()
    for name in _BODY_FIELDS:
        response.headers.popall(name, None)
    return Response(304, response.headers)
