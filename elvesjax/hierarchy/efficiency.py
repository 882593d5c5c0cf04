"""The chance that an elve is detected: a file of injections, and a smooth fit to them."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float
from scipy.optimize import minimize
from scipy.special import expit, log_expit

from elvesjax.errors import ElvesError
from elvesjax.utils.files import PathLike, atomic_path, decode_text

FORMAT_VERSION = 1
FEWEST_OF_EACH = 20  # injections that were detected, and that were missed
_COEFFICIENT_SD = 10.0  # of the prior, which only keeps the fit finite
_LARGEST_FILE = 64 * 2**20
_CURE = "`elvesjax efficiency SKIES --out FILE` writes one."


class Conditions(NamedTuple):
    """What the chance of a detection depends on. The fields broadcast together."""

    distance: ArrayLike  # km from nadir
    peak_current: ArrayLike  # kA
    background: ArrayLike  # per pixel and frame
    he: ArrayLike  # km
    high: ArrayLike  # whether the source is in the cloud
    several_pulses: ArrayLike


def _terms(conditions: Conditions) -> list[ArrayLike]:
    """Each varies by about 1. The cubes let the chance fall again where the camera is dazzled."""
    distance, current, background, he, high, several = (np.asarray(a, float) for a in conditions)
    d, i, h = (distance - 300) / 150, np.log(current / 150) / 0.5, (he - 88) / 4
    quadratic = [d * d, d * i, i * i, h * h, h * d, h * i]
    cubic = [d**3 / 3, d * d * i / 3, d * i * i / 3, i**3 / 3]
    return [1.0, d, i, h, np.log(np.maximum(background, 1e-3)), high, several, *quadratic, *cubic]


@dataclass(frozen=True, eq=False)
class Efficiency:
    """Model elves that were laid on recorded skies, and which of them were detected.

    `chance` is a logistic regression of `detected` on a polynomial in the `injections`.
    """

    injections: Conditions
    detected: Bool[np.ndarray, " injection"]
    camera: str
    area: float  # m²; see `generate.real_glow.effective_area`
    method: str | None = None  # whose status had to be `ok`; None where being found is enough

    def check_enough(self) -> None:
        """Refuse injections that do not show where detection sets in."""
        found, count = int(self.detected.sum()), len(self.detected)
        if min(found, count - found) < FEWEST_OF_EACH:
            raise ElvesError(
                f"{found} of {count} injected elves were detected, and a correction needs "
                f"{FEWEST_OF_EACH} detected and {FEWEST_OF_EACH} missed. Inject more with "
                "--count, or check --area."
            )

    @cached_property
    def _fit(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, and the Cholesky factor of their covariance by Laplace's method."""
        terms = np.stack(np.broadcast_arrays(*_terms(self.injections)), axis=1)
        sign, ridge = 2.0 * self.detected - 1, np.eye(terms.shape[1]) / _COEFFICIENT_SD**2

        def cost(w: np.ndarray) -> tuple[float, np.ndarray]:
            slope = ridge @ w + terms.T @ (expit(terms @ w) - self.detected)
            return w @ ridge @ w / 2 - log_expit(sign * (terms @ w)).sum(), slope

        def hessian(w: np.ndarray) -> np.ndarray:
            return ridge + terms.T * (expit(terms @ w) * expit(-terms @ w)) @ terms

        best = minimize(cost, np.zeros(len(ridge)), jac=True, hess=hessian, method="trust-exact").x
        return best, np.linalg.cholesky(np.linalg.inv(hessian(best)))

    def coefficients(self, rng: np.random.Generator, pairs: int) -> Float[np.ndarray, "draw term"]:
        """Draws of the fit's uncertainty, in pairs on opposite sides of the best fit."""
        best, factor = self._fit
        errors = rng.standard_normal((pairs, len(best))) @ factor.T
        return best + np.concatenate([errors, -errors])

    def chance(
        self, conditions: Conditions, coefficients: Float[np.ndarray, " term"] | None = None
    ) -> Float[np.ndarray, "..."]:
        """The probability of a detection. Beyond the injections' range it is that at its edge."""
        inside = (
            np.clip(np.asarray(given, float), np.min(known), np.max(known))
            for given, known in zip(conditions, self.injections, strict=True)
        )
        weights = self._fit[0] if coefficients is None else coefficients
        # Terms of one shape are added first, so that few sums are of the full size.
        parts: dict[tuple[int, ...], np.ndarray] = {}
        for weight, term in zip(weights, _terms(Conditions(*inside)), strict=True):
            parts[np.shape(term)] = parts.get(np.shape(term), 0.0) + weight * np.asarray(term)
        return expit(sum(sorted(parts.values(), key=np.size)))

    def save(self, path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
        """Write the JSON file that `population --efficiency` reads."""
        columns = self.injections._asdict() | {"detected": self.detected}
        content = {"elvesjax_efficiency": FORMAT_VERSION, "camera": self.camera, "area": self.area}
        content["method"] = self.method
        content["injections"] = {name: np.asarray(each).tolist() for name, each in columns.items()}
        with atomic_path(path, inputs=inputs) as scratch:
            scratch.write_text(json.dumps(content) + "\n", encoding="utf-8")


def load_efficiency(path: PathLike) -> Efficiency:
    """Read what `Efficiency.save` wrote."""
    try:
        if Path(path).stat().st_size > _LARGEST_FILE:
            raise ValueError("too large")
        content = json.loads(decode_text(Path(path).read_bytes()))
        newer = content["elvesjax_efficiency"] > FORMAT_VERSION
        if not newer:
            names = (*Conditions._fields, "detected")
            table = np.array([content["injections"][name] for name in names], float)
            if table.ndim != 2 or not np.isfinite(table).all() or (table[1] <= 0).any():
                raise ValueError("impossible values")
            about = str(content["camera"]), float(content["area"]), content["method"]
            return Efficiency(Conditions(*table[:-1]), table[-1] > 0, *about)
    except OSError as error:
        raise ElvesError(f"cannot read {path}: {error.strerror}. {_CURE}") from error
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        raise ElvesError(f"{path} is damaged, or is not an efficiency file. {_CURE}") from error
    raise ElvesError(f"{path} is from a newer release. Upgrade elvesjax.")
