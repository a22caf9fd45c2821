"""Reads an OpenAPI 3.0 or 3.1 file, and the local files that it refers to. Nothing is ever fetched."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from http import HTTPMethod
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote, urldefrag, urljoin, urlsplit

from gateway.config.document import as_json, read_document
from gateway.config.file_bounds import read_bounded
from gateway.config.mistakes import UnreadableError

_MOST_FILES = 1000
_MOST_HOPS = 32
# These hold data, in which "$ref" means nothing.
_DATA_KEYS = frozenset({"example", "examples", "default", "enum", "const"})
# These hold names, among which the words above mean nothing.
_NAME_HOLDERS = frozenset({"properties", "schemas", "responses", "parameters", "$defs", "requestBodies"})


@dataclass(frozen=True)
class Node:
    """A value in the file, with its references followed. What is absent is a node whose value is None."""

    spec: "Spec"
    uri: str
    """Where it was written. A schema is checked from there, so that keywords beside a reference still count."""
    value: Any
    home: str
    """Where its references led."""

    def __getitem__(self, key: str | int) -> "Node":
        holds = (
            key in self.value if isinstance(self.value, dict) else isinstance(self.value, list) and isinstance(key, int)
        )
        uri = f"{self.home}/{quote(str(key).replace('~', '~0').replace('/', '~1'), safe='')}"
        return self.spec.follow(uri, self.value[key] if holds else None)

    def __iter__(self) -> Iterator["Node"]:
        return (self[index] for index in range(len(self.value) if isinstance(self.value, list) else 0))

    def items(self) -> Iterator[tuple[str, "Node"]]:
        return ((key, self[key]) for key in (self.value if isinstance(self.value, dict) else ()))

    @property
    def component_name(self) -> str | None:
        return match[1] if (match := re.search(r"#/components/schemas/([^/]+)$", self.home)) else None


@dataclass(eq=False, repr=False)
class Spec:
    uri: str
    documents: dict[str, Any] = field(default_factory=dict)
    files: list[Path] = field(default_factory=list)

    @property
    def root(self) -> Node:
        return Node(self, f"{self.uri}#", self.documents[self.uri], f"{self.uri}#")

    @property
    def is_3_0(self) -> bool:
        return str(self.root["openapi"].value).startswith("3.0")

    def base_paths(self, *owners: Node) -> list[str]:
        """The paths of the servers of the first of `owners` that has any, or else of the file's own."""
        paths = []
        for server in next((each["servers"] for each in owners if each["servers"].value), self.root["servers"]):
            url = str(server["url"].value)
            for name, variable in server["variables"].items():
                url = url.replace(f"{{{name}}}", str(variable["default"].value))
            paths.append(re.sub(r"^(?:[^/]*:)?//[^/]*", "", url).strip("./"))
        return [f"/{path}" for path in paths if path]

    def operations(self) -> Iterator[tuple[str, str, Node, Node]]:
        """Each one's path, method, path item and own node."""
        for path, item in self.root["paths"].items():
            for method, operation in item.items():
                if path.startswith("/") and method.upper() in HTTPMethod.__members__:
                    yield path, method.upper(), item, operation

    def follow(self, uri: str, value: Any) -> Node:
        home = uri
        for _ in range(_MOST_HOPS):
            if not isinstance(value, dict) or not isinstance(reference := value.get("$ref"), str):
                return Node(self, uri, value, home)
            home = urljoin(home, reference)
            file, pointer = urldefrag(home)
            home, value = f"{file}#{pointer}", self._document(file, reference)
            try:
                if pointer and not pointer.startswith("/"):
                    raise ValueError(pointer)
                for part in unquote(pointer).split("/")[1:]:
                    value = value[int(part) if isinstance(value, list) else part.replace("~1", "/").replace("~0", "~")]
            except (LookupError, ValueError, TypeError):
                raise ValueError(
                    f"the reference {reference} leads nowhere; it must be a JSON pointer to something"
                ) from None
        raise ValueError(f"the reference {reference} leads back to itself")

    def read(self, uri: str) -> None:
        self.files.append(path := Path(unquote(urlsplit(uri).path)))
        self.documents[uri] = document = _parse(path)
        self._follow_all(uri, document, in_names=False)

    def _document(self, uri: str, reference: str) -> Any:
        if uri not in self.documents:
            if not uri.startswith("file:///") or len(self.documents) >= _MOST_FILES:
                raise ValueError(f"the reference {reference} is not to a local file; save a copy beside this one")
            self.read(uri)
        return self.documents[uri]

    def _follow_all(self, uri: str, value: Any, in_names: bool) -> None:
        if isinstance(value, dict):
            self.follow(f"{uri}#", value)
            for key, inner in value.items():
                if in_names or not (key in _DATA_KEYS or key.startswith("x-")):
                    self._follow_all(uri, inner, not in_names and key in _NAME_HOLDERS)
        elif isinstance(value, list):
            for inner in value:
                self._follow_all(uri, inner, in_names=False)


def _parse(path: Path) -> Any:
    try:
        data = read_bounded(path)
        # JSON is nearly YAML, but for its tabs and its escaped surrogate pairs.
        return json.loads(data) if path.suffix == ".json" else as_json(read_document(data, None).root)
    except OSError as error:
        raise ValueError(f"cannot read {path.name} ({error.strerror})") from None
    except UnreadableError as error:
        raise ValueError(f"{path.name}, line {error.mistake.line}: {error.mistake.text}") from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path.name} is not valid JSON ({error})") from None


def _check_shapes(spec: Spec) -> None:
    # Here, so that a gateway with no OpenAPI file does not carry jsonschema.
    from jsonschema import SchemaError
    from openapi_schema_validator import OAS30Validator, OAS31Validator

    schemas = {f"schema {name}": each for name, each in spec.root["components"]["schemas"].items()}
    for path, method, item, operation in spec.operations():
        for parameter in (*item["parameters"], *operation["parameters"]):
            if not isinstance(parameter["name"].value, str) or parameter["in"].value not in (
                "query",
                "path",
                "header",
                "cookie",
            ):
                raise ValueError(
                    f"a parameter of {method} {path} needs a `name`, and `in` as query, path, header or cookie"
                )
            schemas[f"parameter {parameter['name'].value} of {method} {path}"] = parameter["schema"]
        schemas |= {
            f"the {kind} body of {method} {path}": media["schema"]
            for kind, media in operation["requestBody"]["content"].items()
        }
    for where, schema in {each.home: (where, each) for where, each in schemas.items()}.values():
        try:
            (OAS30Validator if spec.is_3_0 else OAS31Validator).check_schema(schema.value or {})
        except SchemaError as error:
            raise ValueError(f"{where} is not valid at {error.json_path}: {error.message[:200]}") from None


def load_spec(path: Path, to_check_against: bool = True) -> Spec:
    """Raises ValueError with the cause."""
    spec = Spec(path.absolute().as_uri())
    spec.read(spec.uri)
    if not re.match(r"3\.[01](\.|$)", str(spec.root["openapi"].value)):
        raise ValueError("not an OpenAPI 3.0 or 3.1 file; convert it if it is Swagger 2")
    if next(spec.operations(), None) is None:
        raise ValueError("it describes no operation under `paths`")
    if to_check_against:
        _check_shapes(spec)
    return spec
