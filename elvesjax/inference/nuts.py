"""The method `nuts`: NumPyro's NUTS, until its chains agree or its budget is spent."""

import numpy as np

from elvesjax.inference.answer import judged_result
from elvesjax.inference.auto import settled_draws
from elvesjax.models.gains import BLINDING_GAIN_SD
from elvesjax.models.valleys import Fit
from elvesjax.results.draws import tidy_draws
from elvesjax.results.result import Result
from elvesjax.samplers.chains import CHAINS, Segment
from elvesjax.samplers.density import evaluate_all
from elvesjax.samplers.importance import Weighted
from elvesjax.samplers.mixing import measure_mixing
from elvesjax.samplers.nuts import NutsSettings, nuts_segments
from elvesjax.utils.progress import progress

_PILOT = 300  # effective draws that shape the transport
_FEWEST = 100  # draws of each chain
_WANTED, _CONVERGED = 300, 1.02  # effective draws, and R̂


def _likeliest_cause(fit: Fit) -> str:
    if np.median(np.asarray(fit.reference.observation.gain_sd)) > BLINDING_GAIN_SD:
        return "The pixels' gains are too uneven to tell the dipole: give a flat field."
    if len(fit.optima) > 1:
        return "Several dipoles or echoes fit alike: fix what is known with --fix."
    return "The data leave some parameters open: fix what is known with --fix."


def run_nuts(fit: Fit, seed: int, budget: int, weighted: Weighted | None = None) -> Result:
    """`budget` is in gradients. `weighted` draws, if given, spare the pilot run."""
    random, settings = np.random.default_rng(seed), NutsSettings()
    if weighted is None:
        fit, weighted = settled_draws(fit, _PILOT, random)
    host, posterior = fit.reference.host, fit.reference.posterior
    gradients, kept = 0, []
    with progress(label="NUTS", total=budget, unit=" gradients") as bar:
        for index, segment in enumerate(nuts_segments(posterior, weighted, seed, settings), 1):
            gradients += (spent := int(segment.steps.sum()))
            bar.update(min(spent, budget - bar.n))
            warming = index * settings.segment <= settings.warmup
            if warming and gradients < budget:
                continue
            derived = evaluate_all(posterior, np.concatenate(segment.positions)).derived
            kept.append((*segment, derived.reshape(CHAINS, settings.segment, -1)))
            *parts, derived = (np.concatenate(each, axis=1) for each in zip(*kept, strict=True))
            chains, derived = Segment(*parts), np.concatenate(derived)
            draws = dict(zip(host.names, host.unpacked(derived).values.T, strict=True))
            mixing = measure_mixing(tidy_draws(draws), chains.diverging)
            mixed = mixing.r_hat <= _CONVERGED and mixing.effective_sample_size >= _WANTED
            if (mixed and mixing.draws >= CHAINS * _FEWEST) or gradients >= budget:
                break
    failure = None
    if warming or mixing.failure() or mixing.effective_sample_size < _WANTED / 4:
        failure = (
            f"{_likeliest_cause(fit)} NUTS spent its {budget:,} gradients before its chains agreed "
            f"(R̂ = {mixing.r_hat:.2f}, {mixing.effective_sample_size:.0f} effective draws). "
            "--max-gradients gives it more."
        )
    diagnostics = {**mixing.diagnostics(), "gradient_calls": gradients}
    points, warnings = np.concatenate(chains.positions), [] if failure else mixing.warnings()
    return judged_result(
        "nuts", fit, points, derived, random, diagnostics, warnings=warnings, failure=failure
    )
