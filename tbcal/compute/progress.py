"""Progress bars, shown on a terminal only."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

_showing = threading.Lock()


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


@contextmanager
def progress(label: str, total: int | None = None, shown: bool = True) -> Iterator[Bar]:
    """A bar for the length of the block. Bars inside another are hidden."""
    if not (shown and sys.stderr.isatty() and _showing.acquire(blocking=False)):
        yield Bar(None, label, total)
        return
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[note]}", markup=False),
    )
    try:
        with Progress(*columns, console=Console(stderr=True), transient=True) as display:
            yield Bar(display, label, total)
    finally:
        _showing.release()
