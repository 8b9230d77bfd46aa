"""A folder that fills as fits finish, and that knows what they were made from."""

import json
import re
import shutil
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ..errors import InputError
from .files import PathLike, atomic, file_stem, write_text
from .fingerprint import code

LEDGER = "batch.json"
_LOCK = ".lock"
_ELSEWHERE = "Choose a new or empty folder."
_DIFFERENCES = {
    "settings": "other settings",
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


def way_on(folder: Path) -> str:
    """How to finish the batch in a folder; nothing if there is none."""
    entries = _read(folder)
    if not entries:
        return ""
    command = entries.get("command")
    repeat = f"`{command}`" if command else "the call that began it"
    if not (changed := _other_code(entries)):
        return f"To finish it, repeat {repeat} with this folder as `out` (--out)."
    versions = ", ".join(f"{name} {version}" for name, version in changed.items())
    return (
        f"It was begun with {versions}. Its finished fits, in {folder / 'fits'}, still open with "
        f"`tbcal.load`. To go on in this folder, install that code again; to go on with this code, "
        f"repeat {repeat} with a new or empty folder as `out` (--out)."
    )


def _other_code(entries: Mapping[str, Any]) -> dict[str, str]:
    """The versions that began a batch, where they are not those now installed."""
    origins = [origin for origin in entries.values() if isinstance(origin, dict)]
    before = {name: v for origin in origins for name, v in origin.get("code", {}).items()}
    changed = {name: version for name, version in before.items() if code().get(name) != version}
    if "tbcal" in changed:
        changed.pop("tbcal's source", None)
    return changed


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
        self.folder, self.command = folder, command
        self.grown = False  # whether this process has added a fit
        self._entries = _read(folder) or {"command": command}
        if changed := _other_code(self._entries):
            raise InputError(
                f"{folder} holds results from other versions of the code ({', '.join(changed)}), "
                f"which cannot be mixed with this run's. {way_on(folder)}"
            )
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
            self._entries[kind] = {"code": code(), **origin}
            write_text(self.folder / LEDGER, json.dumps(self._entries, indent=1), overwrite=True)
        for part, words in _DIFFERENCES.items():
            now, before = origin[part], self._entries[kind].get(part, {})
            if changed := [name for name in {**now, **before} if now.get(name) != before.get(name)]:
                which = f" ({', '.join(changed[:5])})" * any(changed)
                raise InputError(
                    f"{self.folder} holds results from {words}{which}, which cannot be mixed with "
                    f"this run's. {_ELSEWHERE}"
                )

    def keep(self, kind: str, place: str, save: Callable[[Path], None]) -> None:
        """Save a fit, unless the folder has it already."""
        if not (path := fit_path(self.folder, place, kind)).exists():
            save(path)
            self.grown = True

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
