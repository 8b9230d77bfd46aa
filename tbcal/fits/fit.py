"""The result of a calibration."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from ..diagnostics.diagnosis import Diagnosis, diagnose
from ..diagnostics.parameters import summarise
from ..diagnostics.views import Contents
from ..storage.files import PathLike, write_text
from ..storage.netcdf import read_tree, write_tree
from .card import card

if TYPE_CHECKING:
    from ..report.exhibit import Exhibit


class Fit(Contents):
    """A posterior, with all that is needed to judge and repeat it.

    `tree` holds everything, in ArviZ's layout. The other attributes are read from it.
    """

    def summary(self) -> pd.DataFrame:
        """A row a parameter: mean, sd, median and central 95% interval, with ESS and R-hat."""
        return summarise(self)

    @cached_property
    def diagnosis(self) -> Diagnosis:
        """Every check, with its verdict."""
        return diagnose(self)

    @property
    def warnings(self) -> list[str]:
        """What is wrong and what to try; empty when the fit can be trusted."""
        return self.diagnosis.warnings

    @property
    def verdict(self) -> str:
        """`"ok"`, `"warning"` or `"failed"`."""
        return self.diagnosis.verdict

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the fit as netCDF, which `tbcal.load`, xarray and ArviZ can open."""
        write_tree(self.tree, path, overwrite)

    def report(
        self,
        path: PathLike | None = None,
        *,
        exhibits: Sequence["Exhibit"] = (),
        overwrite: bool = False,
    ) -> str:
        """One self-contained HTML page about the fit, which is also written to `path` if given."""
        from ..report.page import fit_page  # above this layer, and slow to import

        page = fit_page(self, exhibits)
        if path is not None:
            write_text(path, page, overwrite)
        return page

    def _repr_html_(self) -> str:
        return card(self._title, self.diagnosis, self.summary())

    def __repr__(self) -> str:
        return f"<{self._title}: {len(self.draws)} draws, {self.verdict}>"

    @property
    def _title(self) -> str:
        return f"Fit{f' of {self.place}' * bool(self.place)} by {self.method}"


def load(path: PathLike) -> Fit:
    """Open a fit that `Fit.save` wrote."""
    return Fit(read_tree(path))
