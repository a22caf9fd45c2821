"""One parameter of an operation: from its text on the wire to the value that its schema describes."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from gateway.config.openapi import Node
from gateway.http.json_text import BadJsonError, parse_json
from gateway.policies.validation.budget import TooSlowError
from gateway.policies.validation.schemas import Checker, Schemas

_SEPARATORS = {"spaceDelimited": " ", "pipeDelimited": "|"}
_NUMBER = re.compile(r"-?[0-9]{1,100}(\.[0-9]{1,100})?([eE][+-]?[0-9]{1,2})?")
_JSON_DEPTH = 32
_CHECKING_SECONDS = 0.1


def _types(schema: Node, depth: int = 0) -> set[str]:
    stated = schema.value.get("type", []) if isinstance(schema.value, dict) else []
    types = {stated} if isinstance(stated, str) else set(stated)
    for keyword in ("allOf", "anyOf", "oneOf") if depth < 8 else ():
        types.update(*(_types(each, depth + 1) for each in schema[keyword]))
    return types


def _typed(text: str, schema: Node) -> Any:
    """Text that does not read as the schema's type stays text, and the schema then says what is wrong."""
    types = _types(schema)
    if "boolean" in types and text in ("true", "false"):
        return text == "true"
    untyped = not types and schema.value is not None and text not in (schema["enum"].value or [schema["const"].value])
    if (types & {"integer", "number"} or untyped) and (match := _NUMBER.fullmatch(text)):
        return float(text) if match[1] or match[2] else int(text)
    return text


def _whole(texts: Sequence[str], schema: Node) -> Any:
    return [_typed(text, schema["items"]) for text in texts] if "array" in _types(schema) else _typed(texts[0], schema)


class Parameter:
    def __init__(self, node: Node, schemas: Schemas) -> None:
        self.name: str = node.value["name"]
        self.place: str = node.value["in"]
        self.required = bool(node.value.get("required"))
        self._style = node.value.get("style", "form" if self.place in ("query", "cookie") else "simple")
        self._explode = node.value.get("explode", self._style in ("form", "deepObject"))
        content = next((each for _, each in node["content"].items()), None)
        self._is_json = content is not None
        self._schema = (content or node)["schema"]
        self._types = _types(self._schema)
        self._checker: Checker | None = None if self._schema.value is None else schemas.checker(self._schema)

    def keys_in(self, sent: Mapping[str, Sequence[str]]) -> list[str]:
        """The names on the wire that belong to this parameter."""
        if self._style == "deepObject":
            return [key for key in sent if key.startswith(f"{self.name}[") and key.endswith("]")]
        if "object" in self._types and self._style == "form" and self._explode and not self._is_json:
            return [key for key, _ in self._schema["properties"].items() if key in sent]
        key = self.name.lower() if self.place == "header" else self.name
        return [key] if key in sent else []

    def complaint(self, sent: Mapping[str, Sequence[str]]) -> tuple[str, bool] | None:
        """What is wrong, and whether that is its absence."""
        keys = self.keys_in(sent)
        if not keys:
            return ("is required", True) if self.required else None
        if any(len(sent[key]) > 1 and (self._is_json or "array" not in _types(self._part_for(key))) for key in keys):
            # The gateway would check one, and the backend might use the other.
            return "must be given only once", False
        try:
            value = self._value(keys, sent)
        except BadJsonError as error:
            return str(error), False
        try:
            complaints = [] if self._checker is None else self._checker.complaints(value, _CHECKING_SECONDS)
        except TooSlowError:
            return "takes too long to check", False
        return (f"{'has a part that ' if complaints[0][0] else ''}{complaints[0][1]}", False) if complaints else None

    def _member(self, key: str) -> str:
        return key.removeprefix(f"{self.name}[").removesuffix("]")

    def _part_for(self, key: str) -> Node:
        return self._schema if key.lower() == self.name.lower() else self._schema["properties"][self._member(key)]

    def _value(self, keys: list[str], sent: Mapping[str, Sequence[str]]) -> Any:
        schema, texts = self._schema, sent[keys[0]]
        if self._is_json:
            return parse_json(texts[0].encode(errors="replace"), _JSON_DEPTH, unique_keys=True)
        if keys != [self.name] and self.place != "header":
            return {self._member(key): _whole(sent[key], self._part_for(key)) for key in keys}
        if not self._types & {"array", "object"}:
            return _typed(self._parts(texts, split=False)[0], schema)
        if "array" in self._types:
            return [_typed(part, schema["items"]) for part in self._parts(texts, split=True)]
        parts = self._parts(texts, split=True)
        pairs = (
            (part.partition("=")[::2] for part in parts)
            if self._explode
            else zip(parts[::2], parts[1::2], strict=False)
        )
        return {name: _typed(text, schema["properties"][name]) for name, text in pairs}

    def _parts(self, texts: Sequence[str], split: bool) -> list[str]:
        lead = {"label": ".", "matrix": f";{self.name}="}.get(self._style, "")
        if self._explode and self.place in ("query", "cookie"):
            return list(texts)
        separator = (self._explode and lead) or _SEPARATORS.get(self._style, ",")
        texts = [text.removeprefix(lead) for text in texts]
        parts = [part for text in texts for part in text.split(separator)] if split else list(texts)
        return [part.strip(" \t") for part in parts] if self.place == "header" else parts
