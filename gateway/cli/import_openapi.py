"""`gateway import openapi`: a starting file, with a note for whatever in the spec a route cannot say."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import yaml

from gateway.config.loader import load
from gateway.config.mistakes import ConfigError, Mistake
from gateway.config.openapi import Node, Spec, load_spec
from gateway.config.schema.methods import METHODS
from gateway.config.schema.routes import ANONYMOUS
from gateway.config.schema.values import BaseUrl


def _name(text: str) -> str:
    name = re.sub(r"[^A-Za-z0-9_.-]", "_", text)[:64] or "_"
    return f"{name}_" if name == ANONYMOUS else name


def _route_path(template: str) -> str:
    """A route's parameter is a whole segment, so `{id}.json` and the like become one."""
    segments: list[str] = []
    for segment in filter(None, template.partition("#")[0].partition("?")[0].split("/")):
        if re.search(r"[{}*;\\$\x00-\x1f\x7f]|%2f|%5c|%3b|^\.\.?$", segment, re.IGNORECASE):
            word = re.sub(r"[^A-Za-z0-9_]+", "_", segment).strip("_")
            name = word if word[:1].isalpha() and f"{{{word}}}" not in segments else f"part{len(segments) + 1}"
            segment = f"{{{name}}}"
        segments.append(segment)
    return "/" + "/".join(segments)


class _Importer:
    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self.notes: dict[str, None] = {}
        self.auth: dict[str, dict[str, Any]] = {}

    def routes(self) -> list[dict[str, Any]]:
        paths: dict[str, str] = {}
        terms: dict[tuple[str, str], tuple[tuple[str, ...], tuple[str, ...]]] = {}
        for template, method, item, operation in self._spec.operations():
            if method in METHODS:
                path = _route_path(next(iter(self._spec.base_paths(operation, item)), "") + template)
                path = paths.setdefault(re.sub(r"\{[^}]*\}", "{}", path), path)
                own, earlier = self._security(operation), terms.get((path, method))
                if earlier not in (None, own):
                    self._note(f"{method} {path} stands for operations with different security; check it.")
                terms[path, method] = max(
                    own, earlier or own, key=lambda each: (ANONYMOUS not in each[0] and bool(each[0]), len(each[1]))
                )
        methods = defaultdict(list)
        for (path, method), security in terms.items():
            methods[path, security].append(method)
        routes = []
        for (path, (auth, scopes)), listed in methods.items():
            route = {"path": path, "methods": listed, "auth": list(auth), "scopes": list(scopes)}
            routes.append({key: value for key, value in route.items() if value})
        return routes

    def _security(self, operation: Node) -> tuple[tuple[str, ...], tuple[str, ...]]:
        choices = operation["security"] if operation["security"].value is not None else self._spec.root["security"]
        auth, scope_lists = [], []
        for choice in choices:
            schemes = [(name, [str(scope.value) for scope in scopes]) for name, scopes in choice.items()]
            if len(schemes) > 1:
                self._note(
                    f"The spec wants {' and '.join(name for name, _ in schemes)} together; only the first is checked."
                )
            auth.append(self._method(schemes[0][0]) if schemes else ANONYMOUS)
            scope_lists.append([re.sub(r"[^!#%-\[\]-~]", "_", scope) for _, scopes in schemes for scope in scopes])
        if set(auth) <= {ANONYMOUS}:
            return (), ()
        scopes = [] if ANONYMOUS in auth else next(filter(None, scope_lists), [])
        if any(each != scopes for each in scope_lists) and scopes:
            self._note("A route's scopes apply to every way of signing in, so give them to your consumers too.")
        return tuple(dict.fromkeys(auth)), tuple(scopes)

    def _method(self, scheme_name: str) -> str:
        scheme, name = self._spec.root["components"]["securitySchemes"][scheme_name], _name(scheme_name)
        kind, http = scheme["type"].value, str(scheme["scheme"].value).lower()
        discovery = re.fullmatch(
            r"(https?://[\w.:/-]+)/\.well-known/openid-configuration", str(scheme["openIdConnectUrl"].value)
        )
        method: dict[str, Any] = {"type": "api_key"}
        if kind == "apiKey" and scheme["in"].value == "header":
            method["header"] = scheme["name"].value
        elif kind == "http" and http == "basic":
            method = {"type": "basic"}
        elif discovery is not None:
            method = {"type": "jwt", "algorithms": ["RS256"], "issuer": discovery[1]}
            self._note(f"Check the issuer and algorithms of '{name}', and add its audience.")
        elif kind in ("oauth2", "openIdConnect") or str(scheme["bearerFormat"].value).upper() == "JWT":
            method = {
                "type": "jwt",
                "algorithms": ["RS256"],
                "jwks_url": "${JWKS_URL:-https://login.invalid/jwks.json}",
            }
            self._note(f"Set JWKS_URL, and add the issuer and audience of '{name}'. Until then no token passes.")
        elif not (kind == "http" and http == "bearer"):
            self._note(f"'{name}' has no counterpart here, so it takes a key in X-API-Key instead.")
        if method["type"] != "jwt":
            self._note("Add `consumers`, with keys from `gateway key new`. Until then no key passes.")
        self.auth[name] = method
        return name

    def _note(self, text: str) -> None:
        self.notes[" ".join(text.split())] = None


def starting_file(path: Path, upstream: BaseUrl) -> str:
    try:
        spec = load_spec(path, to_check_against=False)
    except ValueError as error:
        raise ConfigError(str(path), [Mistake(1, str(error))]) from None
    base = next(iter(spec.base_paths()), "")
    importer = _Importer(spec)
    # Clients keep calling the spec's own paths, so the upstream's URL must not add that base a second time.
    routes = importer.routes()
    defaults = {"upstream": upstream.origin + upstream.path.removesuffix(base), "exact": True}
    sections = {**({"auth": importer.auth} if importer.auth else {}), "defaults": defaults, "routes": routes}
    notes = [*importer.notes, "To check requests against the spec, add to `defaults`: validate: {openapi: FILE}"]
    text = "".join(f"# {note}\n" for note in notes) + yaml.safe_dump(
        sections, sort_keys=False, default_flow_style=None, width=120
    )
    load(text.encode(), "the imported file", path.parent, {})
    return text
