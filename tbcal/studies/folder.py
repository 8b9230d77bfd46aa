"""The folder that a run writes, and reading it back."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError
from ..fits.fit import Fit, load
from ..report.exhibit import Exhibit, is_table
from ..storage.files import PathLike, as_csv, file_stem, read_csv, write_text
from ..storage.resume import fit_path, way_on
from .results import diagnostics_table

MANIFEST = "run.json"
REPORT = "report.html"
FORMAT_VERSION = 1


@dataclass(frozen=True)
class Saved:
    """A finished run. A place that could not be fitted has the reason instead of a fit."""

    folder: Path
    title: str
    command: str
    method: str
    stages: Mapping[str, Fit]
    places: Mapping[str, Fit | str]
    results: pd.DataFrame
    comparison: pd.DataFrame
    notes: list[str]
    exhibits: list[Exhibit]  # each a flat table, or SVG

    def write(self) -> None:
        """Write all but the fits, which were saved as they came. The manifest goes last.

        A folder without one is unfinished, so any tables there are of an attempt that was cut off.
        """
        tables = {"results": self.results, "comparison": self.comparison}
        tables["diagnostics"] = diagnostics_table(self.places, self.method)
        for name, table in tables.items():
            write_text(self.folder / f"{name}.csv", as_csv(table), overwrite=True)
        listed = []
        for exhibit in self.exhibits:
            entry = vars(exhibit) | {"content": "table" if is_table(exhibit.content) else "figure"}
            text = as_csv(exhibit.content) if is_table(exhibit.content) else exhibit.content
            write_text(_exhibit_path(self.folder, entry), text, overwrite=True)
            listed.append(entry)
        manifest = {
            "exhibits": listed,
            "format": FORMAT_VERSION,
            **{name: getattr(self, name) for name in ("title", "command", "method", "notes")},
            "stages": list(self.stages),
            "places": list(self.places),
            "failures": {place: why for place, why in self.places.items() if isinstance(why, str)},
        }
        write_text(self.folder / MANIFEST, json.dumps(manifest, indent=1, ensure_ascii=False))


def read_folder(path: PathLike) -> Saved:
    """Open a finished run."""
    folder = Path(path)
    if not (folder / MANIFEST).is_file():
        raise InputError(
            f"{folder} holds no finished run: it has no {MANIFEST}. {way_on(folder)}".strip()
        )
    try:
        manifest: dict[str, Any] = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        if manifest["format"] > FORMAT_VERSION:
            raise InputError(f"{folder} was written by a newer tbcal. Upgrade tbcal.")
        described = {name: manifest[name] for name in ("title", "command", "method", "notes")}
        stages, places, failures = (manifest[name] for name in ("stages", "places", "failures"))
        exhibits = [_read_exhibit(folder, entry) for entry in manifest["exhibits"]]
    except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError):
        raise InputError(f"{folder / MANIFEST} is damaged.") from None
    return Saved(
        folder,
        stages={name: load(fit_path(folder, name, "stages")) for name in stages},
        places={place: failures.get(place) or load(fit_path(folder, place)) for place in places},
        results=read_csv(folder / "results.csv"),
        comparison=read_csv(folder / "comparison.csv"),
        exhibits=exhibits,
        **described,
    )


def _exhibit_path(folder: Path, entry: Mapping[str, Any]) -> Path:
    kind, suffix = ("tables", "csv") if entry["content"] == "table" else ("figures", "svg")
    return folder / kind / f"{file_stem(entry['name'])}.{suffix}"


def _read_exhibit(folder: Path, entry: Mapping[str, Any]) -> Exhibit:
    path = _exhibit_path(folder, entry)
    content = read_csv(path) if entry["content"] == "table" else path.read_text(encoding="utf-8")
    return Exhibit(entry["name"], entry["heading"], entry["caption"], content)
