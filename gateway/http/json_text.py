"""JSON that comes from outside: bounded in depth, and strict where parsers disagree."""

import json
import math
import re
from collections.abc import Mapping
from itertools import accumulate
from typing import Any, NoReturn

from gateway.http.bodies import gather
from gateway.http.codings import decode_body
from gateway.http.fields import ReadOnlyFields, media_type
from gateway.http.message import Response

_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_STEP = {ord("["): 1, ord("{"): 1, ord("]"): -1, ord("}"): -1}


class BadJsonError(ValueError):
    """The message completes "The body ...", and never quotes it."""


def is_json(fields: ReadOnlyFields) -> bool:
    return media_type(fields).endswith(("/json", "+json"))


def value_at(document: Any, path: str) -> Any:
    """What `a.b` leads to, or None. A name with dots is tried whole first, since keys are often URLs."""
    if isinstance(document, Mapping) and path in document:
        return document[path]
    for part in path.split("."):
        document = document.get(part) if isinstance(document, Mapping) else None
    return document


def _refuse_constant(name: str) -> NoReturn:
    raise BadJsonError("has NaN or Infinity, which JSON does not")


def _finite(text: str) -> float:
    return number if math.isfinite(number := float(text)) else _refuse_constant(text)


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) != len(pairs):
        # The gateway would check one value, and the backend might use the other.
        raise BadJsonError("repeats a key in one object")
    return members


def parse_json(data: bytes, max_depth: int, unique_keys: bool = False) -> Any:
    if data.count(b"[") + data.count(b"{") > max_depth:
        brackets = _STRING.sub(b"", data).translate(None, _NOT_BRACKETS)
        if max(accumulate(map(_STEP.__getitem__, brackets)), default=0) > max_depth:
            raise BadJsonError(f"is nested more than {max_depth} deep")
    try:
        hook = _unique if unique_keys else None
        return json.loads(
            data.decode("utf-8-sig"),
            parse_constant=_refuse_constant,
            object_pairs_hook=hook,
            parse_float=_finite if unique_keys else None,
        )
    except BadJsonError:
        raise
    except json.JSONDecodeError as error:
        raise BadJsonError(f"is not valid JSON at line {error.lineno}, column {error.colno}") from None
    except (ValueError, RecursionError):
        raise BadJsonError("is not JSON in UTF-8, or has a number too long to read") from None


async def plain_body(response: Response, limit: int, patience: float) -> bytes | None:
    """The whole body with its coding undone, or None if that is not to be had. The response loses nothing."""
    body = (
        None
        if response.status == 206 and response.headers.get("Content-Range", "bytes").startswith("bytes")
        else await gather(response, limit, patience)
    )
    return None if body is None else await decode_body(body, response.headers, limit)
