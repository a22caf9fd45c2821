"""A bound on the CPU time of one check. A small body can cost a recursive schema exponential time."""

import threading
from collections.abc import Callable
from time import thread_time
from typing import Any

_budget = threading.local()
_STEPS_BETWEEN_LOOKS = 64


class TooSlowError(Exception):
    pass


def allow(seconds: float) -> None:
    _budget.until, _budget.steps = thread_time() + seconds, 0


def counted(keyword: Callable[..., Any]) -> Callable[..., Any]:
    def check(*arguments: Any) -> Any:
        _budget.steps += 1
        if _budget.steps % _STEPS_BETWEEN_LOOKS == 0 and thread_time() > _budget.until:
            raise TooSlowError
        return keyword(*arguments)

    return check
