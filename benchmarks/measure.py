"""One scenario under load."""

import json
import subprocess
from contextlib import ExitStack, closing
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
    redis_calls: float
    redis_microseconds: float


class Contestant:
    """A scenario's proxy, started and warm. It idles between its rounds."""

    def __init__(self, rig: Rig, scenario: Scenario, stack: ExitStack) -> None:
        self._rig, self._scenario, self._port = rig, scenario, free_port()
        self._requests = scenario.requests(rig.secret)
        self._script = rig.folder / f"{self._port}-requests"
        self._script.write_text("\0".join(_request(scenario.path, fields) for fields in self._requests), newline="")
        self.process = stack.enter_context(rig.proxy(scenario.config, self._port))
        self.measure(_WARM_UP_SECONDS)

    def measure(self, seconds: int) -> Figures:
        before = self._spent()
        result = _load(self._rig, self._scenario, self._port, self._script, seconds)
        count = result["requests"]
        cpu, redis_cpu, redis_calls = (now - then for now, then in zip(self._spent(), before, strict=True))
        _check_answer(self._scenario, self._port, self._requests[0])
        return Figures(
            count / result["microseconds"] * 1e6,
            cpu / count * 1e6,
            result["p50"] / 1000,
            result["p99"] / 1000,
            self.process.memory_megabytes(),
            redis_calls / count,
            redis_cpu / count * 1e6,
        )

    def _spent(self) -> tuple[float, float, float]:
        return self.process.cpu_seconds(), self._rig.redis.cpu_seconds(), self._rig.script_calls()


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
