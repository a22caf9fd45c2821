"""The `gateway` command, as a process."""

import os
import re
import subprocess
import sys
import time

COMMAND = [sys.executable, "-m", "gateway"]


def run(*arguments, **variables):
    environment = {**os.environ, **variables}
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, env=environment, timeout=60)


class Serving:
    def __init__(self, folder, *arguments, stdout=None, **variables):
        self._output, self._errors = (folder / f"{time.monotonic_ns()}.{name}" for name in ("out", "err"))
        with self._output.open("wb") as output, self._errors.open("wb") as errors:
            command = [*COMMAND, *map(str, arguments)]
            self.process = subprocess.Popen(
                command, stdout=stdout or output, stderr=errors, env={**os.environ, **variables}
            )

    def wait_until_listening(self):
        match = self.wait_for(r"listening on https?://\S+:(\d+)(?:, admin on http://\S+:(\d+))?")
        self.port, self.admin_port = int(match[1]), int(match[2] or 0)
        return self

    @property
    def output(self):
        return self._output.read_text()

    @property
    def errors(self):
        return self._errors.read_text()

    def wait_for(self, pattern):
        deadline = time.monotonic() + 60
        while (match := re.search(pattern, self.errors + self.output)) is None:
            assert self.process.poll() is None and time.monotonic() < deadline, self.errors
            time.sleep(0.02)
        return match

    def stop(self):
        self.process.terminate()
        try:
            return self.process.wait(30)
        finally:
            self.process.kill()
