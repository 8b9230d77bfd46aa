"""The study that `tbcal new` writes."""

from pathlib import Path

from ...errors import InputError
from ...storage.files import write_text

_FILES = ("study.py", "priors.csv", "targets.csv")


def write_starter(folder: Path) -> list[Path]:
    """Write its files into a folder, unless any of them is there."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder.")
    paths = [folder / name for name in _FILES]
    for path in paths:
        if path.exists() or path.is_symlink():
            raise InputError(f"{path} exists already. Choose another folder.")
    for path in paths:
        source = Path(__file__).with_name(path.name.replace(".py", ".txt"))
        write_text(path, source.read_text(encoding="utf-8"))
    return paths
