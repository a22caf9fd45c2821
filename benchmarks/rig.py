"""The backend and Redis, and how to start each proxy in front of them."""

import json
import os
import secrets
import sys
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from string import Template
from typing import Any

from redis import Redis

from benchmarks.processes import BenchmarkError, Process, free_port, program, serving

HERE = Path(__file__).parent
BODY = json.dumps({"id": 1, "text": "x" * 1003}).encode()  # 1,024 bytes
_LUA_MODULES = [Path(f"/usr/lib/nginx/modules/{name}.so") for name in ("ndk_http_module", "ngx_http_lua_module")]


class _Config(Template):
    delimiter = "@"  # nginx and the gateway both have their own use for $


class Rig:
    def __init__(self, folder: Path, stack: ExitStack) -> None:
        cores = sorted(os.sched_getaffinity(0))
        if len(cores) < 2:
            raise BenchmarkError("two cores are needed: one for the proxy, and one for everything else")
        self.proxy_core, self.load_core = cores[0], cores[-1]
        self.folder = folder
        self.secret = secrets.token_hex(32)
        self._backend_port, self._redis_port = free_port(), free_port()
        stack.enter_context(self._nginx("backend", self._backend_port, self.load_core))
        redis = [program("redis-server"), "--port", str(self._redis_port), "--bind", "127.0.0.1", "--save", ""]
        self.redis = stack.enter_context(serving(redis, self.load_core, self._redis_port, folder))

    def script_calls(self) -> int:
        with Redis(host="127.0.0.1", port=self._redis_port) as client:
            statistics: Any = client.info("commandstats")
        return sum(statistics.get(f"cmdstat_{name}", {}).get("calls", 0) for name in ("eval", "evalsha"))

    def proxy(self, kind: str, port: int) -> AbstractContextManager[Process]:
        if kind.endswith(".nginx"):
            return self._nginx(kind.removesuffix(".nginx"), port, self.proxy_core)
        if kind == "Caddyfile":
            command = [program("caddy"), "run", "--adapter", "caddyfile", "--config", self._write(kind, port)]
        elif kind == "textbook.py":
            command = [sys.executable, str(HERE / kind), str(port), str(self._backend_port)]
        else:
            command = [sys.executable, "-m", "gateway", "run", self._write(kind, port, admin=free_port())]
        homes = dict.fromkeys(("XDG_CONFIG_HOME", "XDG_DATA_HOME"), str(self.folder))
        return serving(command, self.proxy_core, port, self.folder, homes)

    def _nginx(self, name: str, port: int, core: int) -> AbstractContextManager[Process]:
        modules = _LUA_MODULES if name == "bucket" else []
        if not all(module.exists() for module in modules):
            raise BenchmarkError("nginx has no Lua: apt-get install libnginx-mod-http-lua lua-nginx-redis")
        loads = "\n".join(f"load_module {module};" for module in modules)
        config = self._write("nginx.conf", port, modules=loads, server=self._filled(f"{name}.nginx", port))
        return serving(
            [program("nginx"), "-p", str(self.folder), "-e", "stderr", "-c", config], core, port, self.folder
        )

    def _write(self, name: str, port: int, **more: object) -> str:
        path = self.folder / f"{port}-{name}"
        path.write_text(self._filled(name, port, **more))
        return str(path)

    def _filled(self, name: str, port: int, **more: object) -> str:
        values = {"backend": self._backend_port, "redis": self._redis_port, "secret": self.secret, **more}
        return _Config((HERE / "configs" / name).read_text()).safe_substitute(values, port=port, body=BODY.decode())
