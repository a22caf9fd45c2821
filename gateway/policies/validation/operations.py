"""An OpenAPI file's operations: which one a request is, and what it must look like."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

from gateway.config.openapi import Node, Spec
from gateway.config.schema.manners import Validation
from gateway.http.errors import Flaw, GatewayError, wrong_method
from gateway.http.fields import backend_spelling, combined, tokens
from gateway.http.message import Request
from gateway.http.query import Pair, loosely, pairs_of, readings_of
from gateway.http.target import decode, raw_segments
from gateway.policies.validation.parameters import Parameter
from gateway.policies.validation.schemas import MOST_FLAWS, Schemas

_TEMPLATE = re.compile(r"\{([^{}]+)\}")
# The specification says that these, as parameters, are to be ignored.
_NOT_PARAMETERS = {("header", "accept"), ("header", "content-type"), ("header", "authorization")}
_LONGEST_NAME = 200


class Operation:
    def __init__(self, item: Node, node: Node, schemas: Schemas) -> None:
        parameters = {
            (each.value["in"], each.value["name"]): each for each in (*item["parameters"], *node["parameters"])
        }
        self.parameters = [
            Parameter(each, schemas)
            for (place, name), each in parameters.items()
            if (place, name.lower()) not in _NOT_PARAMETERS
        ]
        self.needs_body = bool(node["requestBody"]["required"].value)
        bodies = {
            kind.partition(";")[0].strip().lower(): media["schema"]
            for kind, media in node["requestBody"]["content"].items()
        }
        self.media_types = list(bodies)
        self._checkers = {kind: schemas.checker(schema) for kind, schema in bodies.items() if schema.value is not None}
        titles = [schema["title"].value or schema.component_name for schema in bodies.values()]
        self.resource: str = next(filter(None, titles), None) or node["operationId"].value or "Request"

    def media_type_for(self, kind: str) -> str | None:
        return next((each for each in (kind, f"{kind.partition('/')[0]}/*", "*/*") if each in self.media_types), None)

    def body_flaws(self, kind: str, document: Any, seconds: float) -> list[Flaw]:
        checker = self._checkers.get(self.media_type_for(kind) or "")
        flaws = []
        for path, complaint, missing in checker.complaints(document, seconds) if checker else ():
            pointer = "".join(f"/{str(part).replace('~', '~0').replace('/', '~1')}" for part in path)[:_LONGEST_NAME]
            flaws.append(Flaw("pointer", pointer, f"{pointer or 'The body'} {complaint}.", missing, self.resource))
        return flaws


class _Path:
    def __init__(self, template: str, operations: dict[str, Operation]) -> None:
        self.operations = operations
        # Each segment as its literal text and parameter names, in turn.
        self.segments = [_TEMPLATE.split(segment) for segment in raw_segments(template)]
        self.generality = [(len(parts) > 1, -len("".join(parts[::2]))) for parts in self.segments]

    def match(self, segments: list[str]) -> dict[str, list[str]] | None:
        values = {}
        for parts, text in zip(self.segments, segments, strict=True):
            if not text.startswith(parts[0]) or (len(parts) == 1 and text != parts[0]):
                return None
            text = text[len(parts[0]) :]
            for index in range(1, len(parts), 2):
                literal, is_last = parts[index + 1], index == len(parts) - 2
                end = (len(text) - len(literal) if text.endswith(literal) else 0) if is_last else text.find(literal, 1)
                if end < 1:
                    return None
                values[parts[index]], text = [text[:end]], text[end + len(literal) :]
        return values


class Operations:
    def __init__(self, spec: Spec, config: Validation) -> None:
        self._config = config
        self._bases = [raw_segments(base) for base in spec.base_paths()]
        schemas = Schemas(spec)
        operations: dict[str, dict[str, Operation]] = defaultdict(dict)
        for template, method, item, node in spec.operations():
            operations[template][method] = Operation(item, node, schemas)
        self._by_length: dict[int, list[_Path]] = defaultdict(list)
        for path in sorted((_Path(*each) for each in operations.items()), key=lambda path: path.generality):
            self._by_length[len(path.segments)].append(path)

    def check_parameters(self, request: Request) -> Operation | None:
        found = next(self._matches(request), None)
        served = found[0].operations if found else {}
        operation = served.get(request.method) or (served.get("GET") if request.method == "HEAD" else None)
        if found is None or operation is None:
            if self._config.undocumented == "allow":
                return None
            raise wrong_method(served) if served else GatewayError(404, "This API has no such path.")
        pairs = [pair for pair in pairs_of(request.upstream_query) if pair.raw]
        # The client's own fields, less those that it asked to have dropped on the way.
        dropped = tokens(combined(request.received, "Connection"))
        fields = [(name.lower(), value) for name, value in request.received.items() if name.lower() not in dropped]
        sent = {
            "path": found[1],
            "query": _grouped((pair.name, pair.value) for pair in pairs),
            "header": _grouped(fields),
            "cookie": _grouped(_cookies(request)),
        }
        flaws = list(self._flaws(operation, sent, pairs))[:MOST_FLAWS]
        if flaws:
            raise GatewayError(self._config.statuses.parameter, "The request's parameters are not valid.", flaws=flaws)
        return operation

    def _flaws(self, operation: Operation, sent: dict[str, dict[str, list[str]]], pairs: list[Pair]) -> Iterator[Flaw]:
        in_query = [parameter for parameter in operation.parameters if parameter.place == "query"]
        for parameter in operation.parameters:
            if (wrong := parameter.complaint(sent[parameter.place])) is not None:
                name, is_header = parameter.name, parameter.place == "header"
                detail = f"The {name} field {wrong[0]}." if is_header else f"The parameter {name} {wrong[0]}."
                yield Flaw("header" if is_header else "parameter", name, detail, wrong[1], operation.resource)
        known = {key for parameter in in_query for key in parameter.keys_in(sent["query"])}
        # Another spelling of a known name is never let by: the backend may read it as that one, unchecked.
        lookalikes = {loosely(parameter.name) for parameter in in_query}
        for pair in pairs:
            if pair.name in known:
                wrong_name = not lookalikes.isdisjoint(readings_of(pair._replace(raw=pair.raw.partition(";")[2])))
            else:
                wrong_name = self._config.unknown_parameters == "refuse" or not lookalikes.isdisjoint(readings_of(pair))
            if wrong_name:
                name = pair.name[:_LONGEST_NAME]
                yield Flaw("parameter", name, f"The parameter {name} is not known here.", False, operation.resource)
        in_headers = {backend_spelling(each.name): each.name for each in operation.parameters if each.place == "header"}
        for name in sent["header"]:
            if (meant := in_headers.get(backend_spelling(name), name)).lower() != name:
                yield Flaw("header", meant, f"The {meant} field must be spelt so.", False, operation.resource)

    def _matches(self, request: Request) -> Iterator[tuple[_Path, dict[str, list[str]]]]:
        """The file may describe the backend's paths or the public ones, with or without its servers' own path."""
        for path in dict.fromkeys((request.upstream_path, request.path)):
            segments = list(map(decode, raw_segments(path)))
            base = next((base for base in self._bases if segments[: len(base)] == base), [])
            for candidate in self._by_length.get(len(segments) - len(base), ()):
                if (values := candidate.match(segments[len(base) :])) is not None:
                    yield candidate, values


def _grouped(pairs: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for name, value in pairs:
        groups.setdefault(name, []).append(value)
    return groups


def _cookies(request: Request) -> Iterator[tuple[str, str]]:
    for line in request.received.getall("Cookie", ()):
        for cookie in line.split(";"):
            name, _, value = cookie.strip().partition("=")
            yield name, value
