"""Query strings, edited so that every byte that is not the subject stays as it was."""

import re
from collections.abc import Iterable
from typing import NamedTuple
from urllib.parse import quote, unquote_plus

from gateway.http.errors import Flaw, GatewayError


class Pair(NamedTuple):
    raw: str
    name: str
    value: str

    def with_value(self, value: str) -> "Pair":
        return Pair(f"{self.raw.partition('=')[0]}={quote(value, safe='')}", self.name, value)


def new_pair(name: str, value: str) -> Pair:
    return Pair(quote(name, safe=""), name, "").with_value(value)


def pairs_of(query: str) -> list[Pair]:
    """`query` starts with its "?", or is empty."""
    pairs = []
    for raw in query[1:].split("&") if len(query) > 1 else ():
        name, _, value = raw.partition("=")
        pairs.append(Pair(raw, unquote_plus(name), unquote_plus(value)))
    return pairs


def query_of(pairs: Iterable[Pair]) -> str:
    text = "&".join(pair.raw for pair in pairs)
    return f"?{text}" if text else ""


def loosely(name: str) -> str:
    """The name as the most forgiving backends read it: PHP turns punctuation to `_`, and ASP.NET ignores case."""
    return re.sub(r"[^a-z0-9]", "_", name.partition("\0")[0].strip().lower())


def readings_of(pair: Pair) -> set[str]:
    """The loose names that some backend would find in it: they split at `;`, and read `a[]` or `[a]` as `a`."""
    names = [unquote_plus(piece.partition("=")[0]) for piece in pair.raw.split(";")]
    bare = [re.split(r"[\[\]]", name.lstrip("[]"), maxsplit=1)[0] for name in names]
    return set(map(loosely, (*names, *bare, *(name.rpartition("[")[0] for name in names))))


def bad_parameter(name: str, complaint: str, status: int = 400, missing: bool = False) -> GatewayError:
    flaw = Flaw("parameter", name, f"The parameter {name} {complaint}.", missing)
    return GatewayError(status, flaw.detail, flaws=[flaw])
