"""Progress of long work, with the time left. The numerical layers report to it without being handed it."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

from quadmix.threads import one_blas_thread

Item = TypeVar("Item")
Arguments = ParamSpec("Arguments")

# Seconds before the first report and between reports: for a bar that is drawn over, and for lines in a log.
_BAR, _LINES = (2.0, 0.2), (20.0, 30.0)
_LONG = 60.0  # seconds of work that are announced at the start
_WIDTH = 24


class _Display:
    """A bar where a person is watching, and otherwise an occasional line."""

    def __init__(self, watched: bool, at_once: bool) -> None:
        self.watched, self.started = watched, time.monotonic()
        delay, self.interval = _BAR if watched else _LINES
        self.next_report = self.started + (0.0 if at_once else delay)
        self.stage, self.expected_end, self.drawn = ("", 0, self.started), 0.0, 0

    def report(self, label: str, done: int, total: int) -> None:
        now = time.monotonic()
        if (label, total) != self.stage[:2] or not done:
            self.stage = label, total, now
        if now < self.next_report:
            return
        self.next_report = now + self.interval
        left = max((now - self.stage[2]) * (total - done) / max(done, 1), self.expected_end - now)
        times = f"{_duration(now - self.started)} so far" + (
            f", about {_duration(left)} left" if left >= 1 else ""
        )
        if not self.watched:
            print(f"quadmix: {label}, {done:,}/{total:,}; {times}", file=sys.stderr, flush=True)
            return
        text = f"{label} [{'#' * (_WIDTH * done // total):<{_WIDTH}}] {done:,}/{total:,}  {times}"
        print(f"\r{text:<{self.drawn}}", end="", file=sys.stderr, flush=True)
        self.drawn = max(self.drawn, len(text))

    def clear(self) -> None:
        if self.drawn:
            print("\r" + " " * self.drawn + "\r", end="", file=sys.stderr, flush=True)
            self.drawn = 0


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


_display: ContextVar[_Display | None] = ContextVar("display", default=None)
_working: ContextVar[bool] = ContextVar("working", default=False)


@contextmanager
def working(progress: bool | None = None) -> Iterator[None]:
    """Numerical work. Its progress is shown at once, never, or (None) once it is slow.

    It also holds BLAS to one thread: see `threads`. Within other work it changes nothing.
    """
    if _working.get():
        yield
        return
    display = None
    if sys.stderr is not None and (progress is None or progress):
        watched = bool(progress) or "ipykernel" in sys.modules or sys.stderr.isatty()
        display = _Display(watched, at_once=bool(progress))
    tokens = _display.set(display), _working.set(True)
    try:
        with one_blas_thread():
            yield
    finally:
        _display.reset(tokens[0])
        _working.reset(tokens[1])
        if display:
            display.clear()


def as_work(function: Callable[Arguments, Item]) -> Callable[Arguments, Item]:
    """The function, run within `working`."""

    @wraps(function)
    def wrapped(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Item:
        with working():
            return function(*arguments, **keywords)

    return wrapped


def forecast(seconds: float, advice: str) -> None:
    """Say how long the rest of the work should take. If that is long, the user is told, with the `advice`."""
    if display := _display.get():
        display.expected_end = time.monotonic() + seconds
        if seconds > _LONG:
            display.clear()
            print(
                f"quadmix: this will take about {_duration(seconds)}. {advice}", file=sys.stderr, flush=True
            )


def report(label: str, done: int, total: int) -> None:
    """Say how far the present stage has come."""
    if (display := _display.get()) and total and label:
        display.report(label, done, total)


def reporting(items: Iterable[Item], total: int, label: str) -> Iterator[Item]:
    """The `total` items, reported under `label` as they come."""
    report(label, 0, total)
    for done, item in enumerate(items, 1):
        yield item
        if done < total:
            report(label, done, total)


def batches(total: int, size: float, label: str = "") -> Iterator[slice]:
    """Slices of at most `size` that cover `total` items, reported under `label` if one is given."""
    step = max(int(size), 1)
    for start in range(0, total, step):
        if label:
            report(label, start, total)
        yield slice(start, min(start + step, total))
