"""A camera's mean pointing from many elves, with or without their strokes.

Each elve's posterior, less its prior, is a Gaussian likelihood exp(ηᵀa − aᵀΛa/2) of its own
attitude a = (tilt_x, tilt_y, heading offset). A stroke adds to that, since the place follows the
attitude. Attitudes scatter about the mean with an unknown σ, which is integrated over: the normal
hierarchical model (Gelman et al., Bayesian Data Analysis, section 5.4).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from elvesjax.strokes.elve import Elve
from elvesjax.strokes.matches import Match

_PRIOR_SD = np.array([10.0, 10.0, 30.0])  # degrees, of the mean attitude
_USUAL_SCATTER = 0.7  # degrees; the mean of an exponential prior
_SCATTERS = np.linspace(0.01, 6, 300)
_DRAWS = 8000


class Likelihood(NamedTuple):
    precision: Float[np.ndarray, "3 3"]  # Λ
    shift: Float[np.ndarray, "3"]  # η


def _of_tilt(elve: Elve) -> Likelihood:
    precision, shift = np.zeros((3, 3)), np.zeros(3)
    if elve.tilts is not None:
        mean, own = elve.tilts.mean(axis=0), np.linalg.inv(np.cov(elve.tilts.T))
        prior_mean, prior_sd = np.array([each or (0, np.inf) for each in elve.tilt_prior]).T
        gained, directions = np.linalg.eigh(own - np.diag(prior_sd**-2))
        # A gain that the draws' own noise could make is none.
        noise = 4 * np.sqrt(2 / len(elve.tilts)) * np.max(prior_sd**-2)
        gained, directions = gained[gained > noise], directions[:, gained > noise]
        precision[:2, :2] = directions * gained @ directions.T
        shift[:2] = directions @ directions.T @ (own @ mean - prior_mean / prior_sd**2)
    return Likelihood(precision, shift)


def _of_stroke(match: Match) -> Likelihood:
    """From the stroke's place s = x̄ + B·(tilt − its mean), turned by the heading's error."""
    elve, (place, error) = match.elve, match.stroke_in_frame()
    assert elve is not None
    error = error + elve.track_covariance()
    centre, spread = elve.places.mean(axis=0), np.cov(elve.places.T)
    slopes, mean = np.zeros((2, 2)), np.zeros(2)
    if elve.tilts is not None:
        joint, mean = np.cov(elve.places.T, elve.tilts.T), elve.tilts.mean(axis=0)
        slopes = np.linalg.solve(joint[2:, 2:], joint[2:, :2]).T
        spread = spread - slopes @ joint[2:, :2]
    # Turn the stroke to the elve's bearing, about which the rest is linear. A larger heading
    # turns the frame clockwise, and so the stroke anticlockwise in it.
    angle = np.angle(complex(*centre) / complex(*place))
    angle *= place @ place / (place @ place + np.trace(spread + error) / np.deg2rad(30) ** 2)
    turnable = elve.camera.site is None  # on the ground the heading is exact, and the tilt is not
    angle *= turnable
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    place, error = turn @ place, turn @ error @ turn.T
    arc = turnable * np.deg2rad([-place[1], place[0]])
    design = np.column_stack([slopes, -arc])
    about = [*mean, np.rad2deg(angle) + elve.camera.calibration.heading_offset]
    weighted = np.linalg.solve(spread + error, design).T
    return Likelihood(weighted @ design, weighted @ (place - centre + design @ about))


def attitude_likelihood(elve: Elve, match: Match | None) -> Likelihood:
    """Of one elve, with its stroke if that is sure."""
    parts = [_of_tilt(elve), *([_of_stroke(match)] if match and match.sure else [])]
    return Likelihood(*map(sum, zip(*parts, strict=True)))  # type: ignore[arg-type]


def pooled_attitude(
    likelihoods: Sequence[Likelihood], seed: int
) -> tuple[Float[np.ndarray, "draw 3"], Float[np.ndarray, " draw"]]:
    """Draws of the mean attitude, and of the scatter about it."""
    precision, shift = (np.array(each) for each in zip(*likelihoods, strict=True))
    variances, shift = _SCATTERS[:, None, None, None] ** 2, shift[..., None]
    shrink = np.linalg.inv(np.eye(3) + variances * precision)
    total = (shrink @ precision).sum(axis=1) + np.diag(_PRIOR_SD**-2)
    pulled = (shrink @ shift).sum(axis=1)
    covariance = np.linalg.inv(total)
    means = covariance @ pulled
    evidence = np.linalg.slogdet(shrink)[1].sum(axis=1) - np.linalg.slogdet(total)[1]
    evidence += (variances * shift * (shrink @ shift)).sum(axis=(1, 2, 3))
    evidence += (means * pulled).sum(axis=(1, 2))
    random = np.random.default_rng(seed)
    chosen = random.choice(
        len(_SCATTERS), _DRAWS, p=softmax(evidence / 2 - _SCATTERS / _USUAL_SCATTER)
    )
    noise = np.linalg.cholesky(covariance)[chosen] @ random.normal(size=(_DRAWS, 3, 1))
    return (means[chosen] + noise)[..., 0], _SCATTERS[chosen]
