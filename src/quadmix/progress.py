"""A progress bar for long work. The numerical layers report to it without being handed it."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_QUIET_SECONDS = 2.0
_WIDTH = 24


class _Bar:
    def __init__(self, delay: float) -> None:
        self.started = time.monotonic()
        self.next_draw = self.started + delay
        self.drawn = 0

    def draw(self, label: str, done: int, total: int) -> None:
        now = time.monotonic()
        if now < self.next_draw:
            return
        self.next_draw = now + 0.2
        filled = _WIDTH * done // total
        text = f"{label} [{'#' * filled:<{_WIDTH}}] {done:,}/{total:,}  {now - self.started:.0f} s"
        print(f"\r{text:<{self.drawn}}", end="", file=sys.stderr, flush=True)
        self.drawn = max(self.drawn, len(text))

    def clear(self) -> None:
        if self.drawn:
            print("\r" + " " * self.drawn + "\r", end="", file=sys.stderr, flush=True)


_bar: ContextVar[_Bar | None] = ContextVar("bar", default=None)


@contextmanager
def showing(progress: bool | None) -> Iterator[None]:
    """Show the work inside: always, never, or (None) once it is slow and a person is watching."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    wanted = watched if progress is None else progress
    bar = _Bar(0.0 if progress else _QUIET_SECONDS) if wanted else None
    token = _bar.set(bar)
    try:
        yield
    finally:
        _bar.reset(token)
        if bar:
            bar.clear()


def report(label: str, done: int, total: int) -> None:
    """Say how far the present stage has come."""
    if (bar := _bar.get()) and total:
        bar.draw(label, done, total)


def batches(total: int, size: float, label: str | None = None) -> Iterator[slice]:
    """Slices of at most `size` that cover `total` items, reported under `label` if one is given."""
    step = max(int(size), 1)
    for start in range(0, total, step):
        if label:
            report(label, start, total)
        yield slice(start, min(start + step, total))
