"""Poisson counts for a whole cube, faster than NumPy draws them one at a time.

Most bins hold only the night sky, a count or two. For those, one uniform number and a few
vectorised steps along the cumulative distribution settle the count.
"""

import math

import numpy as np
from jaxtyping import Float, Int

_LARGEST_WALKED_MEAN = 10.0
_LONGEST_WALK = 50  # at that mean, a larger count is rarer than 1e-18
_UNIFORM_BITS = 23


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
    term = np.exp(-mean)
    rest = uniform - term
    for k in range(1, _LONGEST_WALK):
        beyond = rest > 0
        if k % 4 == 0 and not beyond.any():
            break
        counts += beyond
        term *= mean / k
        rest -= term
    return counts


def poisson(mean: Float[np.ndarray, "..."], random: np.random.Generator) -> Int[np.ndarray, "..."]:
    """Independent Poisson counts about `mean`, which must be finite and not negative.

    Fastest on some 50,000 bins at a time, which stay in the processor's cache.
    """
    flat = np.ascontiguousarray(mean, np.float32).ravel()
    bits = random.bit_generator.random_raw((flat.size + 1) // 2).view(np.int32)[: flat.size]
    bits &= 2**_UNIFORM_BITS - 1
    uniform = bits.astype(np.float32)
    uniform += np.float32(0.5)
    uniform *= np.float32(2.0**-_UNIFORM_BITS)
    sample = np.minimum(flat[::37], _LARGEST_WALKED_MEAN)
    typical = float(sample.sum()) / max(sample.size, 1)
    steps = int(typical + 3 * math.sqrt(typical)) + 2
    # A mean of 0 overflows here and still counts 0. Large means are drawn afresh below.
    with np.errstate(all="ignore"):
        walked = _short_walk(flat, uniform, steps)
    is_large = flat > _LARGEST_WALKED_MEAN
    large, unfinished = np.flatnonzero(is_large), np.flatnonzero((walked == steps) & ~is_large)
    counts = walked.astype(np.int32)
    counts[large] = random.poisson(flat[large])
    finer = (bits[unfinished] + random.random(unfinished.size)) * 2.0**-_UNIFORM_BITS
    counts[unfinished] = _full_walk(flat[unfinished].astype(float), finer)
    return counts.reshape(np.shape(mean))
