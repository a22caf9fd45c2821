"""One round of one scenario."""

import json
import subprocess
from contextlib import closing
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path

from benchmarks.processes import BenchmarkError, free_port, pinned, program
from benchmarks.rig import BODY, HERE, Rig
from benchmarks.scenarios import Scenario

CONNECTIONS = 64
_WARM_UP_SECONDS = 1


@dataclass(frozen=True)
class Figures:
    per_second: float
    cpu_microseconds: float
    p50_milliseconds: float
    p99_milliseconds: float
    megabytes: float


def measure(rig: Rig, scenario: Scenario, seconds: int) -> Figures:
    port = free_port()
    requests = scenario.requests(rig.secret)
    script = rig.folder / "requests"
    script.write_text("\0".join(_request(scenario.path, fields) for fields in requests), newline="")
    with rig.proxy(scenario.config, port) as proxy:
        _load(rig, scenario, port, script, _WARM_UP_SECONDS)
        before = proxy.cpu_seconds()
        result = _load(rig, scenario, port, script, seconds)
        cpu, megabytes = proxy.cpu_seconds() - before, proxy.memory_megabytes()
        _check_answer(scenario, port, requests[0])
    count = result["requests"]
    return Figures(
        count / result["microseconds"] * 1e6, cpu / count * 1e6, result["p50"] / 1000, result["p99"] / 1000, megabytes
    )


def _request(path: str, fields: dict[str, str]) -> str:
    return f"GET {path} HTTP/1.1\r\n" + "".join(f"{name}: {value}\r\n" for name, value in fields.items()) + "\r\n"


def _load(rig: Rig, scenario: Scenario, port: int, requests: Path, seconds: int) -> dict[str, int]:
    options = ["--threads", "1", "--connections", str(CONNECTIONS), "--duration", f"{seconds}s"]
    command = [program("wrk"), *options, "--script", str(HERE / "load.lua"), f"http://127.0.0.1:{port}", str(requests)]
    output = subprocess.run(pinned(rig.load_core, command), capture_output=True, text=True, timeout=seconds + 60)
    result: dict[str, int] = json.loads(output.stdout.splitlines()[-1]) if output.returncode == 0 else {}
    if not result.get("requests") or result["errors"]:
        raise BenchmarkError(f"{scenario.name}: the run had errors\n{output.stdout}{output.stderr}")
    return result


def _check_answer(scenario: Scenario, port: int, fields: dict[str, str]) -> None:
    with closing(HTTPConnection("127.0.0.1", port, timeout=10)) as connection:
        connection.request("GET", scenario.path, headers=fields)
        answer = connection.getresponse()
        proven = all(text in answer.headers.get(name, "") for name, text in scenario.proof.items())
        if answer.status != 200 or answer.read() != BODY or not proven:
            raise BenchmarkError(f"{scenario.name}: not the expected answer: {answer.status}\n{answer.headers}")
