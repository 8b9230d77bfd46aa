"""A folder that fills as fits finish, and that knows what they were made from."""

import json
import re
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from .errors import InputError
from .files import PathLike, atomic, file_stem, write_text

LEDGER = "batch.json"
_LOCK = ".lock"
_ELSEWHERE = "Choose a new or empty folder."
_DIFFERENCES = {
    "settings": "other settings",
    "code": "other versions of the code",
    "data": "other data, priors or places",
    "model": "another model",
}


def fit_path(folder: Path, place: str, kind: str = "fits") -> Path:
    """Where a place's fit is kept, or with another `kind` a fit that goes with the places'."""
    return folder / kind / f"{file_stem(place or 'fit')}.nc"


def require_usable(folder: Path) -> None:
    """Refuse a folder that holds anything but a batch."""
    if not folder.exists() or (folder / LEDGER).is_file():
        return
    if not folder.is_dir() or not all(map(_is_leftover, folder.iterdir())):
        raise InputError(f"{folder} is in use. {_ELSEWHERE}")


def _is_leftover(path: Path) -> bool:
    return path.name == _LOCK or bool(re.fullmatch(r"\.[0-9a-f]{32}\.partial", path.name))


def started_by(folder: Path) -> str | None:
    """The command that began the batch in a folder, if there is one."""
    try:
        return _read(folder).get("command")
    except InputError:
        return None


def _read(folder: Path) -> dict[str, Any]:
    if not (folder / LEDGER).is_file():
        return {}
    try:
        return dict(json.loads((folder / LEDGER).read_text(encoding="utf-8")))
    except (ValueError, TypeError):
        raise InputError(f"{folder / LEDGER} is damaged. {_ELSEWHERE}") from None


@contextmanager
def opened(path: PathLike, command: str = "") -> Iterator["Ledger"]:
    """Begin or resume the batch in a folder, which no other process may use meanwhile."""
    folder = Path(path)
    require_usable(folder)
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / _LOCK, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"Another run is writing to {folder}. Wait, or choose another.") from None
    try:
        yield Ledger(folder, command)
    finally:
        lock.release()


class Ledger:
    """What each kind of fit in a folder was made from, and the checkpoints of unfinished ones."""

    def __init__(self, folder: Path, command: str) -> None:
        self.folder = folder
        self._entries = _read(folder) or {"command": command}
        if (earlier := self._entries.get("command")) != command:
            raise InputError(
                f"{folder} holds results from other settings ({earlier or 'a call from Python'}). "
                f"Repeat those to resume it. Otherwise: {_ELSEWHERE.lower()}"
            )
        for path in folder.rglob("*.partial"):
            if _is_leftover(path):
                path.unlink()

    def agree(self, kind: str, origin: Mapping[str, Mapping[str, Any]]) -> None:
        """Record what some fits come from, or refuse if the folder's came from anything else."""
        if kind not in self._entries:
            self._entries[kind] = origin
            write_text(self.folder / LEDGER, json.dumps(self._entries, indent=1), overwrite=True)
        for part, words in _DIFFERENCES.items():
            now, before = origin[part], self._entries[kind].get(part, {})
            if changed := [name for name in {**now, **before} if now.get(name) != before.get(name)]:
                which = f" ({', '.join(changed[:5])})" * any(changed)
                raise InputError(
                    f"{self.folder} holds results from {words}{which}, which cannot be mixed with "
                    f"this run's. {_ELSEWHERE}"
                )

    def pages(self, kind: str, place: str) -> list[bytes]:
        """A place's checkpoints."""
        return [path.read_bytes() for path in sorted(self._journal(kind, place).glob("*.npz"))]

    def add_page(self, kind: str, place: str, page: bytes) -> None:
        """Keep one more checkpoint."""
        with atomic(self._journal(kind, place) / f"{uuid.uuid4().hex}.npz") as temporary:
            temporary.write_bytes(page)

    def tidy(self, kind: str) -> None:
        """Delete the checkpoints of fits that have been saved."""
        parent = self.folder / "checkpoints" / kind
        for journal in parent.glob("*"):
            if (self.folder / kind / f"{journal.name}.nc").exists():
                shutil.rmtree(journal, ignore_errors=True)
        for empty in (parent, parent.parent):
            if empty.is_dir() and not any(empty.iterdir()):
                empty.rmdir()

    def _journal(self, kind: str, place: str) -> Path:
        return self.folder / "checkpoints" / kind / fit_path(self.folder, place).stem
