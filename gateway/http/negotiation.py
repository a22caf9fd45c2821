"""Fields that list what a client accepts (RFC 9110 section 12)."""

import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

_QUOTED = r'"(?:[^"\\]|\\.)*+"?'
_MEMBER = re.compile(rf'(?:[^,"]|{_QUOTED})++', re.DOTALL)
_PARAMETER = re.compile(rf";[ \t]*+([^=;\s]++)[ \t]*+=[ \t]*+({_QUOTED}|[^;\s]*+)", re.DOTALL)
_MOST_CHOICES = 128
_WEIGHT = re.compile(r"0(?:\.[0-9]{0,3})?|1(?:\.0{0,3})?")


class Choice(NamedTuple):
    value: str
    weight: float
    parameters: dict[str, str]


def members(value: str, most: int | None = None) -> list[str]:
    """The members of a comma-separated list, whose quoted strings may hold commas."""
    return [member for found in islice(_MEMBER.finditer(value), most) if (member := found[0].strip(" \t"))]


def unquoted(text: str) -> str:
    return re.sub(r"\\(.)", r"\1", text[1:-1]) if len(text) > 1 and text[0] == text[-1] == '"' else text


def parameters_of(text: str) -> dict[str, str]:
    """The `;name=value` pairs in the text, with lower-case names. The first of a name counts."""
    return {name.lower(): unquoted(value) for name, value in reversed(_PARAMETER.findall(text))}


def choices(value: str) -> Iterator[Choice]:
    """Values are in lower case. A weight that cannot be read counts as a refusal, and a long tail is ignored."""
    for member in members(value, _MOST_CHOICES):
        parameters = parameters_of(member)
        weight = parameters.pop("q", "1")
        yield Choice(
            member.partition(";")[0].strip().lower(), float(weight) if _WEIGHT.fullmatch(weight) else 0, parameters
        )
