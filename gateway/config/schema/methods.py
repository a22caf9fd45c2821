"""HTTP methods in the file, and values that may differ by method."""

from collections.abc import Mapping
from http import HTTPMethod
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BeforeValidator

from gateway.config.mistakes import suggest
from gateway.config.schema.values import AlsoWritten

T = TypeVar("T")
ANY_METHOD = "*"

# The methods that the request parser knows and that a backend can be sent.
METHODS = (
    *(method.value for method in HTTPMethod if method is not HTTPMethod.CONNECT),
    *("QUERY", "PURGE", "SEARCH", "REPORT", "LINK", "UNLINK", "MERGE", "ACL", "MKCALENDAR"),
    *("PROPFIND", "PROPPATCH", "MKCOL", "COPY", "MOVE", "LOCK", "UNLOCK"),
)


def _method(text: str) -> str:
    if text.upper() not in METHODS:
        raise ValueError(f"not an HTTP method; {suggest(text, METHODS)}")
    return text.upper()


def _for_any_method(value: Any) -> Any:
    return value if isinstance(value, dict) else {ANY_METHOD: value}


def _head_follows_get(values: dict[str, Any]) -> dict[str, Any]:
    return {"HEAD": values["GET"], **values} if "GET" in values else values


def for_method(values: Mapping[str, T], method: str) -> T | None:
    return values.get(method, values.get(ANY_METHOD))


Method = Annotated[str, AfterValidator(_method)]
PerMethod = Annotated[
    dict[Annotated[str, AfterValidator(lambda text: text if text == ANY_METHOD else _method(text))], T],
    BeforeValidator(_for_any_method),
    AfterValidator(_head_follows_get),
    AlsoWritten(lambda schema: schema["additionalProperties"]),
]
