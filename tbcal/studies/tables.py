"""The CSV files that ship with a study."""

from functools import cache
from importlib import resources
from pathlib import Path

import pandas as pd


@cache
def _read(path: Path, edited: int) -> pd.DataFrame:
    return pd.read_csv(path, keep_default_na=False, na_values=[""])  # NA is Namibia


class Tables:
    """The CSV files in a package: `tables / "x.csv"` is one's path, and `tables["x"]` its rows."""

    def __init__(self, package: str) -> None:
        self._folder = Path(str(resources.files(package)))

    def __truediv__(self, name: str) -> Path:
        return self._folder / name

    def __getitem__(self, name: str) -> pd.DataFrame:
        path = self / f"{name}.csv"
        return _read(path, path.stat().st_mtime_ns).copy()
