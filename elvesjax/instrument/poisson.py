"""Poisson counts for a whole cube, faster than NumPy draws them one at a time.

Most bins hold only the night sky, a count or two. For those, one uniform number and a few
vectorised steps along the cumulative distribution settle the count.
"""

import math

import numpy as np
from jaxtyping import Float, Int

_CHUNK = 2**15  # bins whose work arrays stay in the processor's cache
_LARGEST_WALKED_MEAN = 10.0
_UNIFORM_STEP = 2.0**-24


def _short_walk(
    mean: Float[np.ndarray, " bin"], uniform: Float[np.ndarray, " bin"], steps: int
) -> Int[np.ndarray, " bin"]:
    """The Poisson quantile of `uniform`, or `steps` where it is that or more."""
    counts = np.zeros(mean.size, np.uint8)
    # At step k, `rest` is (uniform − P(N < k))·exp(mean)/mean^k.
    rest = np.exp(mean)
    rest *= uniform
    inverse = 1 / mean
    for k in range(steps):
        rest -= np.float32(1 / math.factorial(k))
        counts += (rest > 0).view(np.uint8)
        rest *= inverse
    return counts


def _full_walk(
    mean: Float[np.ndarray, " bin"], uniform: Float[np.ndarray, " bin"]
) -> Int[np.ndarray, " bin"]:
    """The Poisson quantile of `uniform`, in float64 so that the far tail is right."""
    counts = np.zeros(mean.size, np.int32)
    live = np.arange(mean.size)
    term = np.exp(-mean)
    rest = uniform - term
    k = 0
    while live.size:
        taken = np.zeros(live.size, np.uint8)
        for _ in range(12):
            k += 1
            taken += (rest > 0).view(np.uint8)
            term *= mean
            term *= 1 / k
            rest -= term
        counts[live] += taken
        keep = np.flatnonzero((rest > 0) & (term > 1e-17))
        live, mean, term, rest = live[keep], mean[keep], term[keep], rest[keep]
    return counts


def poisson(mean: Float[np.ndarray, "..."], random: np.random.Generator) -> Int[np.ndarray, "..."]:
    """Independent Poisson counts about `mean`, which must be finite and not negative."""
    flat = np.ascontiguousarray(mean, np.float32).ravel()
    bits = random.bit_generator.random_raw((flat.size + 1) // 2).view(np.uint32)[: flat.size]
    counts = np.empty(flat.size, np.int32)
    unfinished = np.empty(flat.size, bool)
    bits >>= 8
    # A mean of 0 and the large means overflow in the short walk, and both come out right.
    with np.errstate(all="ignore"):
        for start in range(0, flat.size, _CHUNK):
            part = slice(start, start + _CHUNK)
            typical = float(np.minimum(flat[part][::37], _LARGEST_WALKED_MEAN).mean())
            steps = int(typical + 3 * math.sqrt(typical)) + 2
            uniform = bits[part].view(np.int32).astype(np.float32)
            uniform += np.float32(0.5)
            uniform *= np.float32(_UNIFORM_STEP)
            counts[part] = walked = _short_walk(flat[part], uniform, steps)
            unfinished[part] = (walked == steps) | (flat[part] > _LARGEST_WALKED_MEAN)
    left = np.flatnonzero(unfinished)
    is_large = flat[left] > _LARGEST_WALKED_MEAN
    large, small = left[is_large], left[~is_large]
    counts[large] = random.poisson(flat[large])
    finer = (bits[small] + random.random(small.size)) * _UNIFORM_STEP
    counts[small] = _full_walk(flat[small].astype(float), finer)
    return counts.reshape(np.shape(mean))
