"""One solution, how well it fits every bin, and the posterior around it."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from jaxtyping import Float

from elvesjax.models.likelihood import Observation, bin_terms
from elvesjax.models.misfit import Misfit
from elvesjax.models.modes import Modes
from elvesjax.models.nuisance import log_likelihood
from elvesjax.models.pools import PerPixel, Pooled, Pooling
from elvesjax.models.posterior import Derived, Posterior
from elvesjax.models.problem import Problem, Solution
from elvesjax.models.scene import Elve, Response, response_of
from elvesjax.models.waveform import Knots, Powers, as_source, through
from elvesjax.samplers.density import Point, Points, evaluate_all
from elvesjax.utils.compiling import on_host
from elvesjax.utils.threads import in_threads


@dataclass(frozen=True)
class Reference:
    """Make one with `linearisation.reference_at`."""

    problem: Problem
    elve: Elve  # with its time and brightness in every form
    powers: Powers
    observation: Observation
    misfit: Misfit
    posterior: Posterior
    pooling: Pooling
    trust: PerPixel  # the power to which each pixel's likelihood is raised
    modes: Modes
    realism: float
    squares: float  # of the pooled residuals that its signal leaves
    offsets: Pooled  # what its backgrounds and gains have taken out of those
    _derived: dict[bytes, np.ndarray] = field(default_factory=dict, init=False)

    @cached_property
    def host(self) -> Posterior:
        return on_host(self.posterior)

    @property
    def knots(self) -> Knots:
        return Knots.of(self.host.grid.window, self.host.grid.lags)

    @property
    def point(self) -> Point:
        return self.host.chart.locate(self.elve)

    def response(self, elve: Elve) -> Response:
        """To an elve whose ring passes when the reference's does."""
        own, names = {**elve, "t0": self.elve["passage"]}, self.problem.names
        return response_of(self.problem.scene, self.posterior.grid, own, names, passage=True)

    def curves(self, elve: Elve, powers: Powers) -> Float[np.ndarray, "... pool lag"]:
        """The quick model's, for each of these waveforms."""
        length = self.problem.event.camera.frame_length
        return through(self.response(elve).transfer, powers, self.host.grid.window, length)

    def locate(self, elve: Elve) -> Point:
        """Where an elve lies in the chart. Without a `strength`, its ring is the reference's."""
        own, response = {**self.elve, **elve}, self.response({**self.elve, **elve})
        if "strength" in elve and not self.problem.free:
            late = elve["t0"] - response.t0
            own |= {"passage": response.passage + late, "total": elve["strength"] * response.norm}
        else:
            own["t0"], late = response.t0, 0.0
        return self.host.chart.locate(own | {"arrival": response.arrival + late})

    def derived(self, points: Points) -> Derived:
        """The fit asks about the same few optima again and again, so answers are kept."""
        if new := [point for point in points if point.tobytes() not in self._derived]:
            rows = evaluate_all(self.posterior, np.array(new)).derived
            self._derived.update(zip(map(np.ndarray.tobytes, new), rows, strict=True))
        return self.host.unpacked(
            np.array([self._derived[each.tobytes()] for each in points], float)
        )

    def elves(self, derived: Derived) -> list[Elve]:
        names = (*self.host.names, "strength")
        rows = np.column_stack([derived.values, derived.strength])
        return [dict(zip(names, row, strict=True)) for row in rows.tolist()]

    def solutions(self, points: Points) -> list[Solution]:
        """Each with the best waveform and modes for it."""
        derived, solutions = self.derived(points), []
        for elve, amounts in zip(self.elves(derived), derived.modes, strict=True):
            of_knots, patterns, _ = self.modes.split(amounts)
            source, reshaping = None, 0.0
            if self.host.waveform is not None:
                powers = self.host.waveform.powers(self.response(elve).transfer, of_knots)
                source = as_source(elve["strength"] * powers, self.host.grid.window)
            if self.problem.scene.flight:
                gains = np.asarray(self.observation.gain)
                reshaping = self.pooling.spread(self.modes.reshaping(amounts)) / gains
            log_gains = np.clip(self.modes.patterns @ patterns, -2, 2)
            solutions.append(Solution(elve, source, log_gains, patterns, reshaping))
        return solutions

    def check(self, points: Points) -> float:
        """The σ, in nats, of the pooled log likelihood about the full one at these points.

        It is the range of the middle two thirds, scaled for so few of them.
        """
        derived, likelihood = self.derived(points), self.host.likelihood

        def error(draw: tuple[Solution, float, np.ndarray]) -> float:
            solution, squares, modes = draw
            signal = self.problem.signal(solution)
            difference = log_likelihood(self.observation, signal, self.trust) + squares / 2
            if len(modes):  # they are at their best in the pools, and must be so in all bins too
                score = np.asarray(bin_terms(self.observation, signal).score) * self.trust[:, None]
                rows = self.pooling.scores(score) / likelihood.root_weight + self.offsets
                along = np.append(likelihood.deflated(rows), -modes) @ likelihood.basis
                difference += along @ along / 2
            return difference

        differences = in_threads(
            error, list(zip(self.solutions(points), *derived[2:], strict=True))
        )
        return float(np.subtract(*np.quantile(differences, [0.84, 0.16])) / 1.6)
