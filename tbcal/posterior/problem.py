"""A calibration problem: a model, what is assumed about its parameters, and what was observed."""

import copy
from collections.abc import Callable, Container, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import xarray as xr

from ..compute.edits import as_now
from ..compute.startup import require_working_jax
from ..dynamics.declaration.labels import text
from ..dynamics.declaration.summary import flow_table
from ..dynamics.engines.watch import Watch
from ..dynamics.evaluate import (
    Fixed,
    as_arrays,
    as_columns,
    axis,
    each_row,
    require_name,
    trace_of,
)
from ..dynamics.external.runs import TRIES, External
from ..dynamics.model import PATH, SEED, Model, hashable
from ..dynamics.survey import watches
from ..errors import InputError, hint, unknown
from ..readers.notes import taking_notes
from ..readers.priors import parameter_rows, parse_prior
from ..readers.row import fold
from ..readers.source import Source
from ..readers.target import Target
from ..readers.targets import as_frame, parse_targets
from .elements import in_elements, overlaid, parts_of
from .matching import matched
from .observations import Frame, Observations
from .open import LogDensity, numpyro_model
from .posterior import LogLikelihood, Posterior
from .space import Space

_RESERVED = ("chain", "draw", "sample", "log_weight", SEED, PATH)


class Problem:
    """A model with priors and targets, for one place or many.

    Args:
        priors: a numpyro distribution for each parameter to calibrate, or a table of them. A plain
            number fixes a parameter.
        targets: a table of observations, as a DataFrame or a file.
        fixed: values that the model receives unchanged: numbers, arrays, `TimeSeries`, and strings
            or booleans as switches. They take precedence over `priors`.
        places: for each place, the values or priors that differ there. All places share one
            compilation. Without it, the places are those named in `targets`.
        log_likelihood: `log_likelihood(params, outputs)`, which is added to that of the targets.
    """

    def __init__(
        self,
        model: Model,
        priors: Mapping[str, Any] | Source,
        targets: Source | None = None,
        *,
        fixed: Mapping[str, Any] | None = None,
        places: Mapping[str, Mapping[str, Any]] | None = None,
        log_likelihood: LogLikelihood | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError("`model` must be a tbcal.Model. Wrap a function in Model(simulate).")
        require_working_jax()
        self.model = model
        with taking_notes() as notes:
            self._read(priors, targets, fixed, places, log_likelihood)
        self._notes = list(notes)

    def _read(
        self, priors: Any, targets: Any, fixed: Any, places: Any, log_likelihood: Any
    ) -> None:
        model = self.model
        self._rows = {} if isinstance(priors, Mapping) else parameter_rows(priors)
        tabled = {name: parse_prior(row) for name, row in self._rows.items()}
        given = in_elements(tabled or priors)
        self._common = overlaid(given, in_elements(fixed or {}))
        places = places and {text(place): in_elements(own) for place, own in places.items()}
        self._custom = log_likelihood and hashable(log_likelihood)
        for name in (*self._common, *(name for own in (places or {}).values() for name in own)):
            require_name("parameter", name)
        rows = [] if targets is None else parse_targets(targets, model.units)
        rows, self._local = _assign_places(rows, places)
        self._unobserved = {k: v for k, v in (places or {}).items() if k not in self._local}
        self._spellings = {fold(name): name for name in self._local | self._unobserved}
        first = self.at(self.places[0]) if self.places else self
        with self._as_now():
            first._tried(model.simulate)
            self._outputs = model._outputs(first._abstract())
        self._everywhere = matched(rows, model, self._outputs, first._values, first._strata())
        self._frame = Frame.of(self._everywhere)
        self._targets_by_place: dict[str, list[Target]] = {}
        for target in self._everywhere:
            self._targets_by_place.setdefault(target.place, []).append(target)

    @property
    def places(self) -> tuple[str, ...]:
        """The places, in order; empty if the problem names none."""
        return tuple(self._local)

    def at(self, *places: str) -> "Problem":
        """The problem for some of its places."""
        chosen = copy.copy(self)
        chosen._local, chosen._unobserved = {}, {}
        for place in places:
            name = self._spellings.get(fold(text(place)), "")
            if (own := self._local.get(name, self._unobserved.get(name))) is None:
                raise unknown("place", place, self._local)
            chosen._local[name] = own
        return chosen

    def twin(self) -> "Problem":
        """The same problem for a stochastic model's deterministic twin."""
        if self.model.twin is None:
            raise InputError("The model has no twin. Give one as `Model(..., twin=...)`.")
        changed = copy.copy(self)
        changed.model = self.model.twin
        return changed

    def replace(self, values: Mapping[str, Any]) -> "Problem":
        """The problem with some parameters given other values or priors, in every place."""
        known = set(self._common).union(*self._local.values())
        for name in values.keys() - known:
            raise unknown("parameter", name, sorted(known))
        changed = copy.copy(self)
        changed._common = overlaid(self._common, values := in_elements(values))
        changed._local, changed._unobserved = (
            _without(places, values) for places in (self._local, self._unobserved)
        )
        return changed

    @property
    def priors(self) -> dict[str, dist.Distribution]:
        """The parameters to calibrate. This is a copy: change them with `replace`."""
        return {k: v for k, v in self._values.items() if isinstance(v, dist.Distribution)}

    @property
    def fixed(self) -> dict[str, Any]:
        """The values that are not calibrated, as a copy too."""
        return {k: v for k, v in self._values.items() if not isinstance(v, dist.Distribution)}

    @property
    def targets(self) -> pd.DataFrame:
        """The targets as they were understood."""
        return as_frame(self._targets)

    def simulate(self, params: Mapping[str, Any] | pd.DataFrame) -> xr.Dataset:
        """The model's outputs for one set of parameters, or for each row of a table of them."""
        self._require_one_place()
        given = as_arrays(params, self._values)
        for name in given:
            if name not in self._values and name != SEED:
                raise unknown("parameter", name, self._values)
        for name in self.priors.keys() - given.keys():
            raise InputError(f"No value was given for the parameter {name!r}.")
        shapes = {k: np.shape(v) for k, v in self.fixed.items() if k in given} | {SEED: ()}
        shapes |= {name: prior.shape() for name, prior in self.priors.items()}
        leading = np.broadcast_shapes(
            *(v.shape[: v.ndim - len(shapes[k])] for k, v in given.items())
        )
        rows = {k: np.broadcast_to(v, (leading or (1,)) + shapes[k]) for k, v in given.items()}
        result = self.model.run(rows, self.fixed)
        return result if leading else result.isel({axis("draw", result.data_vars): 0})

    def log_density(self) -> LogDensity:
        """The posterior as a function of a vector, with its gradient and transforms."""
        return LogDensity(self._in_the_open("`log_density`"))

    def numpyro_model(self) -> Callable[[], None]:
        """The same as a numpyro model, with a site for each parameter."""
        return numpyro_model(self._in_the_open("`numpyro_model`"), self.priors)

    def _in_the_open(self, what: str) -> Posterior:
        self._require_deterministic(what)
        with self._as_now():
            return self._posterior()

    def _require_deterministic(self, what: str) -> None:
        if self.model.stochastic:
            raise InputError(
                f"{what} needs an exact likelihood, which a stochastic model lacks. See "
                "`particle_likelihood`, and `problem.twin()`."
            )

    def _tried(self, simulate: Any) -> str:
        """Run an external model at some draws of the prior until it works, and give its digest."""
        if not isinstance(simulate, External):
            return ""
        rng, rows = np.random.default_rng(0), dict[str, Any]()
        if self.priors:
            space = Space(self.priors)
            points = space.draw(TRIES, rng)
            rows = space.values_by_row(
                points[np.argsort(np.abs(points - np.median(points, axis=0)).sum(axis=1))]
            )
        seeds = {name: np.arange(float(TRIES)) for name in self.model._noise}
        return simulate.try_out(each_row(rows | seeds, Fixed(self.fixed)))

    @property
    def _usual_method(self) -> str:
        return "imis" if self.model.twin is None else "twin"

    @property
    def _values(self) -> dict[str, Any]:
        if len(self._local) == 1:
            return overlaid(self._common, *self._local.values())
        return self._common

    @property
    def _targets(self) -> list[Target]:
        if len(self._local) == 1:
            return self._targets_by_place.get(self.places[0], [])
        return [t for t in self._everywhere if not self._local or t.place in self._local]

    def _as_now(self) -> AbstractContextManager[None]:
        """A block in which the model runs as it now is, however it has been edited."""
        model = self.model
        return as_now(
            model.simulate, model.reference, model.twin and model.twin.simulate, self._custom
        )

    def _require_one_place(self) -> None:
        if len(self.places) > 1:
            raise InputError(
                f"The problem has {len(self.places)} places. Choose one with "
                f"`problem.at({self.places[0]!r})`, or fit them all with `calibrate_places`."
            )

    def _posterior(self) -> Posterior:
        """The problem as compiled code takes it."""
        self._require_one_place()
        if not self.priors:
            raise InputError("There is nothing to calibrate: no parameter has a prior.")
        axes = {f"{name}_dim_{i}" for name, v in self.priors.items() for i in range(len(v.shape()))}
        axes |= set(
            as_columns({k: np.empty(v.shape()) for k, v in self.priors.items() if v.shape()}, 0)
        )
        for name in self.priors:
            if (
                name in (*_RESERVED, *axes, "", ".", "..")
                or "/" in (parts_of(name) or [name])[0]
                or name.startswith("_nc4_")
            ):
                raise InputError(f"A fit cannot store a parameter called {name!r}. Rename it.")
        observations = Observations(self._targets, self._frame, self.model, self._outputs)
        space, fixed = Space(self.priors, self.model._noise), Fixed(self.fixed)
        return Posterior(self.model.simulate, self._custom, space, fixed, observations)

    def _abstract(self) -> Fixed:
        """Values of the right shapes, to trace the model with."""
        shapes = {name: prior.shape() for name, prior in self.priors.items()} | self.model._noise
        return Fixed(self.fixed | {name: np.zeros(shape) for name, shape in shapes.items()})

    def _watches(self) -> list[Watch]:
        """What is known of each solve in the model."""
        traced = trace_of(self.model.simulate, self._abstract())
        return list(watches(traced.jaxpr))

    def _flows(self) -> pd.DataFrame:
        """Those of the model's largest solve; none if it has no compartments."""
        tables = [flow_table(watch.routes, watch.layout) for watch in self._watches()]
        return max(tables, key=len, default=pd.DataFrame())

    def _strata(self) -> set[str]:
        every = [self.model.strata, *(watch.layout.strata for watch in self._watches())]
        return {name for strata in filter(None, every) for name in strata.labels}


def _without(places: Mapping[str, Any], names: Container[str]) -> dict[str, Mapping[str, Any]]:
    return {p: {k: v for k, v in own.items() if k not in names} for p, own in places.items()}


def _assign_places(
    targets: list[Target], places: Mapping[str, Mapping[str, Any]] | None
) -> tuple[list[Target], dict[str, Mapping[str, Any]]]:
    """Spell each target's place as `places` does, and keep the places that have targets."""
    if places is None:
        return targets, {target.place: {} for target in targets if target.place}
    spellings: dict[str, str] = {}
    for place in places:
        if spellings.setdefault(fold(place), place) != place:
            raise InputError(
                f"The places {spellings[fold(place)]!r} and {place!r} differ only as spellings of "
                "one name do, and their files could not be told apart. Rename one."
            )
    if len(places) == 1:
        spellings[""] = next(iter(places))
    assigned = []
    for target in targets:
        if (name := spellings.get(fold(target.place))) is None:
            raise target.row.error(
                "place", f"Unknown place {target.place!r}. {hint(target.place, places)}"
            )
        assigned.append(replace(target, place=name))
    used = {target.place for target in assigned} or set(places)
    return assigned, {name: values for name, values in places.items() if name in used}
