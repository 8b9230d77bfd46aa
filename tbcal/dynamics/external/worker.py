"""The process in which a model runs. It imports little, so that it starts quickly."""

import contextlib
import os
import pickle
import queue
import signal
import sys
import threading
import time
import traceback
from typing import Any, NamedTuple

import numpy as np

from ...errors import users_frames


class Outcome(NamedTuple):
    """One run: its outputs, or else why it failed and what kind of failure that is."""

    outputs: dict[str, np.ndarray]
    why: str = ""
    kind: str = ""
    seconds: float = 0.0
    files: tuple[str, ...] = ()  # that it opened


class Failed(Exception):
    """A failure in words of our own. One of the kind `KILLED` is worth another try."""

    def __init__(self, why: str, kind: str) -> None:
        super().__init__(why)
        self.kind = kind


KILLED = "killed"
UNLOADED = "unloaded"


def serve() -> None:
    """Answer each task on standard input, until that closes."""
    tasks: Any = queue.SimpleQueue()
    source, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what the model prints must not be taken for an answer
    threading.Thread(target=_listen, args=(source, tasks), daemon=True).start()
    opened: set[str] = set()

    def note(event: str, given: Any) -> None:
        if event == "open" and isinstance(given[0], str | os.PathLike):
            opened.update([os.path.abspath(given[0])] * (not given[2] & (os.O_WRONLY | os.O_RDWR)))

    sys.addaudithook(note)
    folder, sys.path[:], parcel = tasks.get()
    try:
        os.chdir(folder)
        function, answer = pickle.loads(parcel), Outcome({})
    except Exception as error:
        function, answer = None, Outcome({}, _described(error)[0], UNLOADED)
    while True:
        pickle.dump(answer, answers)
        answers.flush()
        arguments = tasks.get()
        opened.clear()
        began = time.perf_counter()
        try:
            answer = Outcome(_as_arrays(function(*pickle.loads(arguments))))
        except (Exception, SystemExit) as error:
            answer = Outcome({}, *_described(error))
        sys.stdout.flush()
        files = tuple(path for path in list(opened) if os.path.isfile(path))
        answer = answer._replace(seconds=time.perf_counter() - began, files=files)


def _listen(source: Any, tasks: Any) -> None:
    """When the run that started this process ends, so does this, with all that it started."""
    with contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            tasks.put(pickle.load(source))
    if hasattr(os, "killpg"):
        os.killpg(0, signal.SIGKILL)
    os._exit(0)


def _as_arrays(outputs: Any) -> dict[str, np.ndarray]:
    if not hasattr(outputs, "keys") or not len(outputs.keys()):
        given = "nothing" if hasattr(outputs, "keys") else type(outputs).__name__
        raise Failed(f"A model must return a dict of outputs, not {given}.", "outputs")
    found = {}
    for name in outputs.keys():  # noqa: SIM118  # a Series goes through its values
        try:
            if not isinstance(name, str) or outputs[name] is None or np.iscomplexobj(outputs[name]):
                raise TypeError
            found[name] = np.asarray(outputs[name], float)
        except (TypeError, ValueError):
            raise Failed(
                f"The output {name!r} is not real numbers under a name.", "outputs"
            ) from None
    return found


def _described(error: BaseException) -> tuple[str, str]:
    if isinstance(error, Failed):
        return str(error), error.kind
    frames, name = users_frames(error), type(error).__name__
    where = (
        f" at line {frames[-1].lineno} of {os.path.basename(frames[-1].filename)}" if frames else ""
    )
    said = traceback.format_exception_only(error)[-1].partition(": ")[2].strip()[:600]
    return f"The model raised {name}{where}{': ' * bool(said)}{said.rstrip('.')}.", name + where
