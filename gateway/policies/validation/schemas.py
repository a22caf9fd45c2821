"""Values against an OpenAPI file's schemas, through openapi-schema-validator."""

import json
from collections.abc import Iterator
from itertools import islice
from typing import Any

from jsonschema import ValidationError
from openapi_schema_validator import OAS30WriteValidator, OAS31Validator
from referencing import Registry
from referencing.jsonschema import DRAFT4, DRAFT202012

from gateway.config.openapi import Node, Spec

MOST_FLAWS = 20
_LONGEST_TOLD = 200

# The path to the value, what is wrong in words that never quote it, and whether it is absent.
Complaint = tuple[list[str | int], str, bool]


class Schemas:
    def __init__(self, spec: Spec) -> None:
        self._kind, draft = (OAS30WriteValidator, DRAFT4) if spec.is_3_0 else (OAS31Validator, DRAFT202012)
        # A registry with no way to retrieve: a reference can only lead to a file that was read at load.
        resources = [(uri, draft.create_resource(document)) for uri, document in spec.documents.items()]
        self._registry: Registry[Any] = Registry().with_resources(resources).crawl()

    def checker(self, schema: Node) -> "Checker":
        kind = self._kind
        return Checker(kind({"$ref": schema.uri}, registry=self._registry, format_checker=kind.FORMAT_CHECKER))


class Checker:
    def __init__(self, validator: Any) -> None:
        self._validator = validator

    def complaints(self, value: Any) -> list[Complaint]:
        return [each for error in islice(self._validator.iter_errors(value), MOST_FLAWS) for each in _described(error)][
            :MOST_FLAWS
        ]


def _described(error: ValidationError) -> Iterator[Complaint]:
    path: list[str | int] = list(error.absolute_path)
    rule: Any = error.validator_value
    if error.validator == "required":
        name = next((name for name in rule if error.message.startswith(repr(name))), "")
        yield [*path, name], "is required", True
    elif (
        error.validator == "additionalProperties"
        and isinstance(error.instance, dict)
        and isinstance(error.schema, dict)
    ):
        extras = [name for name in error.instance if name not in error.schema.get("properties", {})]
        # With patternProperties, only the library knows which of them it means.
        named = [] if "patternProperties" in error.schema else extras[:MOST_FLAWS]
        yield from [([*path, name], "is not allowed", False) for name in named] or [
            (path, "has a key that is not allowed", False)
        ]
    elif error.validator == "type":
        yield path, f"must be of type {' or '.join(rule) if isinstance(rule, list) else rule}", False
    else:
        told = json.dumps(rule)
        plain = len(told) <= _LONGEST_TOLD and "{" not in told[:2]
        yield path, f"does not meet {error.validator}{f': {told}' if plain else ''}", False
