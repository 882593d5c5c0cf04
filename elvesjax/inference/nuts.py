"""The method `nuts`: NumPyro's NUTS on the same posterior as `auto`, within a budget."""

import numpy as np
from jaxtyping import Array, Float, Int

from elvesjax.inference.answer import answer
from elvesjax.inference.auto import sample
from elvesjax.inference.fit import Fit
from elvesjax.model.gains import BLINDING_GAIN_SD
from elvesjax.model.posterior import PooledModel
from elvesjax.parameters.declarations import DECLARATIONS
from elvesjax.results.draws import Draws, tidy_draws
from elvesjax.results.result import Result
from elvesjax.samplers.density import Labels, Points
from elvesjax.samplers.nuts import NutsSettings, segments, until_mixed
from elvesjax.samplers.smc import SmcSettings
from elvesjax.samplers.transport import fit_transports

_PILOT = SmcSettings(effective_draws=500)  # its draws start the chains and shape their maps


def log_density(
    pooled: PooledModel, point: Float[Array, " coordinate"], pulses: Int[Array, ""]
) -> Float[Array, ""]:
    return pooled.evaluate(point, pulses).log_density


def _likeliest_cause(fit: Fit, pulses: Labels) -> str:
    if fit.misfit.diagnostics["gain_sd"] > BLINDING_GAIN_SD:
        return "The pixels' gains are too uneven to tell the dipole: give a flat field."
    if np.ptp(pulses) > 0:
        return "The data leave the number of pulses open: use --method auto."
    if len(fit.valleys) > 1:
        return "Several dipoles or echoes fit alike: fix what is known with --fix."
    return "The data leave some parameters open: fix what is known with --fix."


def run_nuts(fit: Fit, seed: int, max_gradients: int) -> Result:
    """Draw until the chains agree in every reported parameter, or `max_gradients` are spent."""
    posterior, random, settings = fit.posterior, np.random.default_rng(seed), NutsSettings()
    pilot = sample(fit, _PILOT, random)
    starts = pilot.points, pilot.labels
    transports = fit_transports(fit.valleys, *starts, pilot.effective_size, random)

    def reported(points: Points, pulses: Labels) -> Draws:
        values = posterior.evaluate(points, pulses).derived.values
        pairs = zip(posterior.model.names, values.T, strict=True)
        return tidy_draws({name: each for name, each in pairs if DECLARATIONS[name].reported})

    drawn = segments(log_density, posterior.pooled, transports, starts, settings, random)
    points, pulses, mixing, gradients, warmed = until_mixed(
        drawn, reported, max_gradients, settings
    )
    failure = None
    if mixing.failed or not warmed:
        failure = (
            f"{_likeliest_cause(fit, pulses)} NUTS spent its {max_gradients:,} gradients before "
            f"its chains agreed (R̂ = {mixing.r_hat:.2f}, {mixing.effective_sample_size:.0f} "
            "effective draws). --max-gradients gives it more."
        )
    diagnostics = {**mixing.diagnostics(), "gradient_calls": gradients}
    derived, notes = posterior.evaluate(points, pulses).derived, mixing.warnings()
    return answer(
        "nuts",
        fit,
        points,
        pulses,
        derived,
        diagnostics,
        warnings=() if failure else notes,
        failure=failure,
    )
