"""A folder that fills as fits finish, and that knows what they were made from."""

import hashlib
import itertools
import json
import logging
import re
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ..errors import InputError
from .files import PathLike, atomic, file_stem, write_text
from .fingerprint import code

LEDGER = "batch.json"
_LOCK = ".lock"
_CLUTTER = (_LOCK, ".DS_Store", "Thumbs.db", "desktop.ini", ".directory")
log = logging.getLogger("tbcal")
_ELSEWHERE = "Choose a new or empty folder."
_DIFFERENCES = {
    "settings": "other settings",
    "data": "other data, priors or places",
    "model": "another model",
    "study": "another version of the study or of its files",
}


def fit_path(folder: Path, place: str, kind: str = "fits") -> Path:
    """Where a place's fit is kept, or with another `kind` a fit that goes with the places'."""
    return folder / kind / f"{file_stem(place or 'fit')}.nc"


def require_usable(folder: Path) -> None:
    """Refuse a folder that holds anything but a batch."""
    if not folder.exists() or (folder / LEDGER).is_file():
        return
    if not folder.is_dir() or not all(
        p.name in _CLUTTER or _is_leftover(p) for p in folder.iterdir()
    ):
        raise InputError(
            f"{folder} is in use: it holds files, but no {LEDGER} to resume. {_ELSEWHERE}"
        )


def set_aside(path: Path) -> None:
    """Move a damaged file out of the way, so that it can be made again and nothing is lost."""
    names = (path.with_name(f"{path.name}.damaged{n or ''}") for n in itertools.count())
    aside = path.rename(next(name for name in names if not name.exists()))
    log.warning("%s is damaged, and will be made again. It is kept as %s.", path, aside.name)


def _is_leftover(path: Path) -> bool:
    return bool(re.fullmatch(r"\.[0-9a-f]{32}\.partial", path.name))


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
        entries = dict(json.loads((folder / LEDGER).read_text(encoding="utf-8")))
        origins = [origin for name, origin in entries.items() if name != "command"]
        if isinstance(entries["command"], str) and all(
            isinstance(part, dict) for origin in origins for part in origin.values()
        ):
            return entries
    except (ValueError, TypeError, KeyError, AttributeError):
        pass
    raise InputError(
        f"{folder / LEDGER} is damaged, so nothing says what the fits beside it were made from. "
        f"They still open with `tbcal.load`. {_ELSEWHERE}"
    )


def _has_results(folder: Path) -> bool:
    return any(path.suffix in (".nc", ".npz", ".csv") for path in folder.rglob("*"))


@contextmanager
def opened(path: PathLike, command: str = "") -> Iterator["Ledger"]:
    """Begin or resume the batch in a folder, which no other process may use meanwhile."""
    folder = Path(path)
    require_usable(folder)
    made = [each for each in (folder, *folder.parents) if not each.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / _LOCK, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"Another run is writing to {folder}. Wait, or choose another.") from None
    try:
        yield Ledger(folder, command)
    finally:
        # As after a setting that was refused.
        if unused := all(path.name in (LEDGER, *_CLUTTER) for path in folder.iterdir()):
            (folder / LEDGER).unlink(missing_ok=True)
        lock.release()
        with suppress(OSError):
            if unused and made:
                (folder / _LOCK).unlink(missing_ok=True)
                for each in made:
                    each.rmdir()


class Ledger:
    """What each kind of fit in a folder was made from, and the checkpoints of unfinished ones."""

    def __init__(self, folder: Path, command: str) -> None:
        self.folder, self.command = folder, command
        self.grown = False  # whether this process has added a fit
        self._entries = _read(folder) if _has_results(folder) else {}
        self._unwritable = False
        if changed := _other_code(self._entries):
            raise InputError(
                f"{folder} holds results from other versions of the code ({', '.join(changed)}), "
                f"which cannot be mixed with this run's. {way_on(folder)}"
            )
        if bool(earlier := self._entries.get("command", command)) != bool(command):
            raise InputError(
                f"{folder} holds results from other settings ({earlier or 'a call from Python'}). "
                f"Repeat those to resume it. Otherwise: {_ELSEWHERE.lower()}"
            )
        for path in folder.rglob("*.partial"):
            if _is_leftover(path):
                path.unlink()

    def holds(self, kind: str, places: Iterable[str] = ()) -> bool:
        """Whether any fit or checkpoint of a kind is here. Only named ones count among stages."""
        fits = [fit_path(self.folder, place, kind) for place in places]
        fits += [] if kind == "stages" else (self.folder / kind).glob("*.nc")
        return any(map(Path.exists, fits)) or any(self.folder.glob(f"checkpoints/{kind}/*/*.npz"))

    def agree(self, kind: str, origin: Mapping[str, Mapping[str, Any]], bound: bool) -> None:
        """Record what some results come from. If the folder is `bound` by any, that must be it."""
        origin = json.loads(json.dumps(origin))
        if not bound:
            self._entries |= {"command": self.command, kind: {"code": code(), **origin}}
            self._write()
        for part, words in _DIFFERENCES.items():
            now, before = origin.get(part, {}), self._entries.get(kind, {}).get(part, {})
            if changed := _changed(now, before):
                which = f" ({', '.join(changed[:5])})" * any(changed)
                inner = _changed(now.get(changed[0]), before.get(changed[0]))
                detail = f" What differs: {', '.join(inner[:5])}." * bool(inner)
                command = self._entries.get("command")
                raise InputError(
                    f"{self.folder} holds results from {words}{which}, which cannot be mixed with "
                    f"this run's.{detail}{f' It was begun by `{command}`.' * bool(command)} "
                    f"{_ELSEWHERE}"
                )

    def keep(self, kind: str, place: str, save: Callable[[Path], None]) -> None:
        """Save a fit, unless the folder has it already."""
        if not (path := fit_path(self.folder, place, kind)).exists():
            save(path)
            self.grown = True
            self._entries.setdefault("digests", {}).setdefault(kind, {})[path.name] = _digest(path)
            self._write()

    def vouches_for(self, kind: str, path: Path) -> bool:
        """Whether a fit's file is as it was saved, so far as that is known."""
        return self._entries.get("digests", {}).get(kind, {}).get(path.name) in (
            None,
            _digest(path),
        )

    def _write(self) -> None:
        entries = self._entries | {"command": self.command}
        write_text(self.folder / LEDGER, json.dumps(entries, indent=1), overwrite=True)

    def pages(self, kind: str, place: str) -> list[bytes]:
        """A place's checkpoints."""
        return [path.read_bytes() for path in sorted(self._journal(kind, place).glob("*.npz"))]

    def add_page(self, kind: str, place: str, page: bytes) -> None:
        """Keep one more checkpoint."""
        try:
            with atomic(self._journal(kind, place) / f"{uuid.uuid4().hex}.npz") as temporary:
                temporary.write_bytes(page)
        except OSError as error:
            if not self._unwritable:
                log.warning(
                    "A checkpoint could not be written in %s (%s). The run goes on, but would "
                    "lose more if stopped. Make room now, or its results cannot be saved either.",
                    self.folder,
                    error,
                )
            self._unwritable = True

    def tidy(self, kind: str, every: bool = False) -> None:
        """Delete the checkpoints of fits that have been saved, or `every` one of a kind."""
        parent = self.folder / "checkpoints" / kind
        for journal in parent.glob("*"):
            saved = (self.folder / kind / f"{journal.name}.nc").exists()
            if every or saved or not any(journal.glob("*")):
                shutil.rmtree(journal, ignore_errors=True)
        for empty in (parent, parent.parent):
            if empty.is_dir() and not any(empty.iterdir()):
                empty.rmdir()

    def _journal(self, kind: str, place: str) -> Path:
        return self.folder / "checkpoints" / kind / fit_path(self.folder, place).stem


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _changed(now: Any, before: Any) -> list[str]:
    if not (isinstance(now, dict) and isinstance(before, dict)):
        return []
    return [name for name in {**now, **before} if now.get(name) != before.get(name)]
