"""Progress: a bar on a terminal, and elsewhere a line now and then."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

LINE_SECONDS = 30.0
_showing = threading.Lock()
_outer: ContextVar["Bar | None"] = ContextVar("outer", default=None)


class Bar:
    """A bar that may not be shown."""

    def __init__(self, display: Progress | None, label: str, total: int | None) -> None:
        self._display = display
        self._task = None if display is None else display.add_task(label, total=total, note="")

    def advance(self, count: int = 1) -> None:
        """Count finished work."""
        if self._display is not None and self._task is not None:
            self._display.advance(self._task, count)

    def expect(self, count: int) -> None:
        """Add to the work that is still to come."""
        if self._display is not None and self._task is not None:
            self._display.update(self._task, total=self._display.tasks[0].completed + count)

    def note(self, text: str) -> None:
        """Change the text after the bar."""
        if self._display is not None and self._task is not None:
            self._display.update(self._task, note=text)


class _Inner(Bar):
    """A bar inside a phase, which shows as that one's note."""

    def __init__(self, outer: Bar, label: str) -> None:
        super().__init__(None, label, None)
        self._outer, self._label = outer, label

    def note(self, text: str) -> None:
        self._outer.note(f"{self._label}, {text}")


@contextmanager
def phase(label: str) -> Iterator[None]:
    """A block of many parts, some with no bar. It shows its time, and the latest part's note."""
    with progress(label) as bar:
        token = _outer.set(bar)
        try:
            yield
        finally:
            _outer.reset(token)


@contextmanager
def progress(label: str, total: int | None = None, shown: bool = True) -> Iterator[Bar]:
    """A bar for the length of the block. Bars inside another are hidden."""
    if not (shown and sys.stderr and _showing.acquire(blocking=False)):
        outer = _outer.get()
        yield Bar(None, label, total) if outer is None else _Inner(outer, label)
        return
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[note]}", markup=False),
    )
    try:
        display = Progress(*columns, console=Console(stderr=True), transient=True)
        with display if sys.stderr.isatty() else _lines(display):
            yield Bar(display, label, total)
    finally:
        _showing.release()


@contextmanager
def _lines(display: Progress) -> Iterator[None]:
    ended = threading.Event()

    def write() -> None:
        while not ended.wait(LINE_SECONDS):
            for task in display.tasks:
                done = f"{task.completed:,.0f}" + (f" of {task.total:,.0f}" if task.total else "")
                words = [done * bool(task.completed or task.total), task.fields["note"]]
                line = ", ".join(filter(None, [*words, f"{task.elapsed:,.0f} s so far"]))
                with suppress(OSError, ValueError):  # the log is full, or closed
                    sys.stderr.write(f"{time.strftime('%H:%M:%S')} {task.description}: {line}\n")
                    sys.stderr.flush()

    threading.Thread(target=write, daemon=True).start()
    try:
        yield
    finally:
        ended.set()
