"""Values against an OpenAPI file's schemas, through openapi-schema-validator."""

import json
from collections.abc import Iterator
from fractions import Fraction
from itertools import islice
from typing import Any

from jsonschema import Draft4Validator, ValidationError
from jsonschema.validators import extend
from openapi_schema_validator import OAS30WriteValidator, OAS31Validator
from referencing import Registry
from referencing.jsonschema import DRAFT4, DRAFT202012

from gateway.config.openapi import Node, Spec
from gateway.policies.validation.budget import allow, counted

MOST_FLAWS = 20
_LONGEST_TOLD = 200

# The path to the value, what is wrong in words that never quote it, and whether it is absent.
Complaint = tuple[list[str | int], str, bool]


def _canonical(value: Any) -> Any:
    if isinstance(value, dict):
        return frozenset((key, _canonical(inner)) for key, inner in value.items())
    return tuple(map(_canonical, value)) if isinstance(value, list) else (isinstance(value, bool), value)


def _unique_items(validator: Any, wanted: bool, value: Any, schema: Any) -> Iterator[ValidationError]:
    """The library compares each object with every other."""
    if wanted and isinstance(value, list) and len(set(map(_canonical, value))) < len(value):
        yield ValidationError("repeats an item")


def _multiple_of(validator: Any, step: float, value: Any, schema: Any) -> Iterator[ValidationError]:
    """In binary, 19.99 is no multiple of 0.01."""
    if type(value) in (int, float) and Fraction(str(value)) % Fraction(str(step)):
        yield ValidationError("is not a multiple")


def _mended(kind: Any) -> Any:
    # In 3.0 the library lets a discriminator's value, which is the client's, pick any schema in the file.
    plain = {name: Draft4Validator.VALIDATORS[name] for name in ("oneOf", "anyOf", "allOf")}
    keywords = {**kind.VALIDATORS, **(plain if kind is OAS30WriteValidator else {})}
    keywords |= {"uniqueItems": _unique_items, "multipleOf": _multiple_of}
    return extend(kind, {name: counted(keyword) for name, keyword in keywords.items()})  # type: ignore[no-untyped-call]


class Schemas:
    def __init__(self, spec: Spec) -> None:
        kind, draft = (OAS30WriteValidator, DRAFT4) if spec.is_3_0 else (OAS31Validator, DRAFT202012)
        self._kind = _mended(kind)
        # A registry with no way to retrieve: a reference can only lead to a file that was read at load.
        resources = [(uri, draft.create_resource(document)) for uri, document in spec.documents.items()]
        self._registry: Registry[Any] = Registry().with_resources(resources).crawl()

    def checker(self, schema: Node) -> "Checker":
        kind = self._kind
        return Checker(kind({"$ref": schema.uri}, registry=self._registry, format_checker=kind.FORMAT_CHECKER))


class Checker:
    def __init__(self, validator: Any) -> None:
        self._validator = validator

    def complaints(self, value: Any, seconds: float) -> list[Complaint]:
        """Raises TooSlowError after that much CPU time."""
        allow(seconds)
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
