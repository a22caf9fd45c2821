"""`pagination`: no spelling of the size parameter reaches the upstream above the maximum."""

import re

from gateway.config.schema.manners import Pagination
from gateway.http.message import Request
from gateway.http.policy import Policy
from gateway.http.query import Pair, bad_parameter, loosely, new_pair, pairs_of, query_of, readings_of

_NUMBER = re.compile(r"([+ -]?)([0-9]+)")


def whole_number(text: str) -> int | None:
    match = _NUMBER.fullmatch(text)
    return None if match is None else int(match[2].lstrip("0")[:18] or "0") * (-1 if match[1] == "-" else 1)


class PageSize(Policy):
    def __init__(self, config: Pagination) -> None:
        self._config = config
        self._name = loosely(config.param)

    def on_request(self, request: Request) -> None:
        config, asked = self._config, pairs_of(request.upstream_query)
        pairs = list(map(self._clamped, asked))
        if request.method in ("GET", "HEAD") and config.default and all(pair.name != config.param for pair in pairs):
            pairs.append(new_pair(config.param, str(config.default)))
        if pairs != asked:
            request.upstream_query = query_of(pairs)

    def _clamped(self, pair: Pair) -> Pair:
        config, name = self._config, loosely(pair.name)
        if name != self._name and self._name not in readings_of(pair):
            return pair
        if name != self._name:
            raise bad_parameter(config.param, "must stand alone, as a plain whole number")
        size = whole_number(pair.value)
        if size is None:
            raise bad_parameter(config.param, "must be a whole number")
        # To many backends, zero or less means "everything".
        size = size if 0 < size <= config.max else config.max
        return pair if pair.value == str(size) else pair.with_value(str(size))
