"""The `gateway` command."""

import argparse
import hashlib
import secrets
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from gateway.config.mistakes import ConfigError

EXIT_MISTAKE = 2


def _run(arguments: argparse.Namespace) -> None:
    from gateway.config.loader import load_file
    from gateway.server import process

    loaded = load_file(arguments.file)
    process.run(process.serve_until_stopped(loaded))


def _check(arguments: argparse.Namespace) -> None:
    from gateway.config.loader import load_file

    count = len(load_file(arguments.file).config.routes)
    print(f"{arguments.file}: ok, {count} route{'' if count == 1 else 's'}")


def _demo(arguments: argparse.Namespace) -> None:
    from gateway.cli.demo import demo
    from gateway.server import process

    process.run(demo(arguments.listen, arguments.admin))


def _new_key(arguments: argparse.Namespace) -> None:
    key = f"gw_{secrets.token_hex(24)}"
    print(f"key:  {key}\nhash: sha256:{hashlib.sha256(key.encode()).hexdigest()}")
    print("Give the key to the consumer, and put the hash under its `keys`.", file=sys.stderr)


def _import(arguments: argparse.Namespace) -> None:
    from gateway.cli.import_openapi import starting_file

    print(starting_file(arguments.spec, arguments.upstream), end="")


def _url(text: str) -> object:
    from gateway.config.schema.values import URL_FIX, parse_base_url

    if (url := parse_base_url(text)) is None:
        raise argparse.ArgumentTypeError(URL_FIX)
    return url


def _parser() -> argparse.ArgumentParser:
    # Each command imports what it needs, so that --help answers at once.
    parser = argparse.ArgumentParser(prog="gateway", description="An API gateway, configured by one YAML file.")
    parser.add_argument("--version", action="version", version=f"gateway {version('gateway')}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, action: object, summary: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".")
        subparser.set_defaults(action=action)
        return subparser

    run = command("run", _run, "serve a config file until SIGTERM, then drain")
    run.add_argument("file", metavar="FILE", type=Path, help="the YAML file")
    check = command("check", _check, "report every mistake in a config file, and exit 2 if there is one")
    check.add_argument("file", metavar="FILE", type=Path, help="the YAML file")
    demo = command("demo", _demo, "serve a small built-in API behind every policy, with curl lines to try")
    demo.add_argument("--listen", metavar="ADDR", help="where to listen (default: 127.0.0.1:8080, or a free port)")
    demo.add_argument("--admin", metavar="ADDR", help="the admin listener (default: 127.0.0.1:9901, or a free port)")
    key = command("key", _new_key, "`key new` prints a new API key, and the hash to put in the file")
    key.add_argument("verb", choices=["new"])
    importer = command("import", _import, "`import openapi` prints a starting file for the API that a spec describes")
    importer.add_argument("format", choices=["openapi"])
    importer.add_argument("spec", metavar="SPEC", type=Path, help="an OpenAPI 3.0 or 3.1 file, in YAML or JSON")
    importer.add_argument("--upstream", metavar="URL", type=_url, required=True, help="where the API runs")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        arguments.action(arguments)
    except ConfigError as error:
        print(error, file=sys.stderr)
        return EXIT_MISTAKE
    except KeyboardInterrupt:
        return 130
    return 0
