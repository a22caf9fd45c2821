"""Cache-Control (RFC 9111 section 5.2)."""

import re
from collections.abc import Mapping
from typing import TypeAlias

from gateway.http.fields import ReadOnlyFields, combined

# Lower-case names, each with its argument or "".
Directives: TypeAlias = Mapping[str, str]

_MEMBER = re.compile(r'(?:[^,"]|"(?:[^"\\]|\\.)*+"?)++', re.DOTALL)
_DIRECTIVE = re.compile(r"([^=; \t]*)(.*)", re.DOTALL)
_MOST_SECONDS = 2**31


def parse_directives(value: str) -> Directives:
    """The first of a repeated directive counts (section 4.2.1)."""
    directives: dict[str, str] = {}
    for member in _MEMBER.findall(value):
        match = _DIRECTIVE.fullmatch(member.strip(" \t"))
        assert match is not None
        name, argument = match[1].lower(), match[2].removeprefix("=")
        if len(argument) > 1 and argument[0] == argument[-1] == '"':
            argument = argument[1:-1]
        # A bare no-cache is wider than one that names fields, wherever it stands.
        if name not in directives or (name == "no-cache" and not argument):
            directives[name] = argument
    return directives


def directives_of(fields: ReadOnlyFields) -> Directives:
    return parse_directives(combined(fields, "Cache-Control") or "")


def delta_seconds(text: str | None) -> int | None:
    """Section 1.2.2. None for anything but digits."""
    if text is None or not (text.isascii() and text.isdigit()):
        return None
    return min(int(text.lstrip("0")[:11] or "0"), _MOST_SECONDS)
