"""The search for a steady state that `engines/equilibrium.py` describes, in each lane."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .schemes import Run, Scheme


@dataclass(frozen=True)
class Settling(Scheme):
    """From a guess to the steady state, or to NaN. Counters give their rates there."""

    linearises = True
    events = np.zeros(1)
    inputs: tuple[np.ndarray]
    longest: float = 1e7  # step, in units of the fastest time scale
    growth: float = 8.0
    most: int = 500
    tolerance: float = 1e-8  # like `floor`, a share of the population
    floor: float = 1e-12  # kept in every cell, so that an epidemic that can start does
    polish: int = 3  # last Newton steps, which carry the derivative

    def first_row(self, run: Run, row: Any) -> Any:
        """The only one."""
        return run.row(0)

    def advance(self, run: Run, row: Any) -> None:
        """Implicit Euler steps that lengthen until they are Newton's."""
        m, n, y = run.m, run.cells, run.state
        length, going, done = m.variable(1.0), m.variable(True), m.variable(False)
        rates, move, jacobian = run.room(run.size), run.room(n), run.room(n * n)
        with m.loop() as (turn, go_on_if):
            go_on_if(m.any(going.now) & (turn < self.most))
            size = self._floored(run, going.now)
            run.call("flows", run.row(0), y, rates)
            m.fill(move, n, rates.load)
            _solve(run, jacobian, self._linearised(run, jacobian) / length.now, move, False)
            astray = m.total(
                n, lambda i: m.where(y[i] + move[i] >= -1e-9 * self.floor * size, 0, 1)
            )
            far = m.total(n, lambda i: m.where(m.abs(move[i]) <= self.tolerance * size, 0, 1))
            accepted = going.now & astray.equals(0)
            m.fill(y, n, lambda i: m.where(accepted, y[i] + move[i], y[i]))
            done.now |= accepted & (length.now >= self.longest) & far.equals(0)
            length.now = m.where(
                accepted, m.minimum(length.now * self.growth, self.longest), length.now / 5
            )
            going.now &= ~done.now & (m.total(n, lambda i: m.abs(rates[i])) < math.inf)
        m.fill(move, n, y.load)
        self._floored(run, m.typed(True))
        shift = self._linearised(run, jacobian) / self.longest
        m.fill(y, n, move.load)
        with m.each(self.polish):  # with no floor, so that what is to be empty comes to be
            run.call("flows", run.row(0), y, rates)
            m.fill(move, n, rates.load)
            _solve(run, jacobian, shift, move, False)
            m.fill(y, n, lambda i: y[i] + move[i])
        run.call("flows", run.row(0), y, rates)
        m.fill(y, n, lambda i: m.where(done.now, y[i], math.nan))
        m.fill(y.at(n), run.size - n, rates.at(n).load)

    def retreat(self, run: Run, row: Any, resume: Callable[[Any], None]) -> None:
        """The adjoint of Newton's steps from the steady state."""
        m, n, total = run.m, run.cells, run.cotangent
        seeds, change, jacobian = run.room(run.seeded), run.room(n), run.room(n * n)
        resume(row + 1)
        self._floored(run, m.typed(True))
        speed = self._linearised(run, jacobian)
        m.fill(run.pulled, run.workings, lambda i: 0.0)
        m.fill(seeds, run.seeded, lambda i: 0.0)
        with m.each(self.polish):
            m.fill(seeds, n, total.load)
            _solve(run, jacobian, speed / self.longest, seeds, True)
            run.call("flows.back", run.row(0), run.state, change, seeds)
            m.fill(total, n, lambda i: total[i] + change[i])

    def _floored(self, run: Run, lanes: Any) -> Any:
        m, y = run.m, run.state
        size = m.total(run.cells, y.load)
        m.fill(y, run.cells, lambda i: m.where(lanes, m.maximum(y[i], self.floor * size), y[i]))
        return size

    def _linearised(self, run: Run, jacobian: Any) -> Any:
        """Fill in the Jacobian, and give the fastest rate on its diagonal."""
        m, n, seeds, speed = run.m, run.cells, run.room(run.seeded), run.m.variable(1e-12)
        m.fill(seeds, run.seeded, lambda i: 0.0)
        with m.each(n) as i:
            seeds[i] = 1.0
            run.call("flows.back", run.row(0), run.state, jacobian.at(i * n), seeds)
            seeds[i] = 0.0
            speed.now = m.maximum(speed.now, m.abs(jacobian[i * n + i]))
        return speed.now


def _solve(run: Run, jacobian: Any, shift: Any, vector: Any, transposed: bool) -> None:
    """Divide a vector by `shift` less the Jacobian: elimination, with each lane's own pivots."""
    m, n = run.m, run.cells
    matrix = run.room(n * (n + 1))
    with m.each(n) as i:
        row = matrix.at(i * (n + 1))
        m.fill(row, n, lambda j: -jacobian[j * n + i if transposed else i * n + j])
        row[i] += shift
        row[n] = vector[i]
    with m.each(n) as k:
        top = matrix.at(k * (n + 2))
        with m.each(n - 1 - k) as i:
            row = top.at((i + 1) * (n + 1))
            larger = m.abs(row[0]) > m.abs(top[0])
            with m.when(m.any(larger)), m.each(n + 1 - k) as j:
                top[j], row[j] = m.where(larger, row[j], top[j]), m.where(larger, top[j], row[j])
        with m.each(n - 1 - k) as i:
            row = top.at((i + 1) * (n + 1))
            with m.when(m.any(row[0].differs(0))):
                factor = row[0] / top[0]
                m.fill(row, n + 1 - k, lambda j: row[j] - factor * top[j])
    with m.each(n) as done:
        k = n - 1 - done
        top = matrix.at(k * (n + 2))
        known = m.total(done, lambda j: top[j + 1] * vector[k + j + 1])
        vector[k] = (top[done + 1] - known) / top[0]
