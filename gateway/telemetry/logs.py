"""A process's two logs: requests on standard output, and events on standard error."""

import logging
import sys
from typing import Self

from gateway.telemetry.access_log import AccessLog, TerminalLog
from gateway.telemetry.sink import LineSink, SinkHandler


class Logs:
    def __enter__(self) -> Self:
        self._output, self._errors = LineSink(sys.stdout.fileno()), LineSink(sys.stderr.fileno())
        self.access = (TerminalLog if sys.stdout.isatty() else AccessLog)(self._output)
        logging.basicConfig(level=logging.WARNING, handlers=[SinkHandler(self._errors)])
        logging.getLogger("gateway").setLevel(logging.INFO)
        return self

    def __exit__(self, *exception: object) -> None:
        self._errors.close()
        self._output.close()

    @property
    def dropped(self) -> int:
        return self._output.dropped + self._errors.dropped
