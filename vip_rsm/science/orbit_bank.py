"""The orbits that a stack tries, and the one among them that best joins some peaks.

Places are linear in the Thiele-Innes constants (see `orbits`). So the bank lists only periods,
eccentricities and phases, and Kepler's equation is solved once for each. Two or more peaks then
give the constants by least squares, and the orbit counts if their a obeys Kepler's third law.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from ..core.compiled import kernel
from .orbits import Orbits, in_plane, mean_motion

MOST_ECCENTRIC = 0.9
MOST_ORBITS = 2_000_000
# Steps in eccentricity and in log a: at most these, and less where they move a planet by a FWHM
# times `FINENESS`.
COARSEST_E, COARSEST_A, FINENESS = 0.1, 0.03, 0.5
DEEPEST = 4.0  # largest a over the separation, for an orbit that is seen nearly end on
VARIABILITY = 0.4  # weight of each epoch's own flux against the common one: changes of a quarter


class Bank(NamedTuple):
    """Orbits by rising `a`, which may be off by `slack`; P's and Q's `factors` by epoch."""

    a: np.ndarray
    e: np.ndarray
    motion: np.ndarray
    phase: np.ndarray
    factors: np.ndarray
    slack: float

    @classmethod
    def of(
        cls, times: np.ndarray, mass: float, slack: float, axes: np.ndarray, fwhm: float
    ) -> "Bank":
        """Cover the `axes`, least and greatest, finely enough for a `fwhm` in au."""
        logs = np.log(np.geomspace(axes[0], axes[1], 400))
        a = np.exp(logs)
        turn = mean_motion(a, mass) * np.ptp(times) / 2
        # The constants take up a change of orbit until the arc bends.
        swing = a / fwhm / FINENESS * np.minimum(turn**2, 1)
        per_log = np.maximum(1 / min(COARSEST_A, slack), 1.5 * swing * turn)
        density = per_log * math.pi * MOST_ECCENTRIC**2 * np.maximum(1 / COARSEST_E, swing) ** 2
        below = np.r_[0, np.cumsum(density[1:]) * np.diff(logs)]
        if (count := math.ceil(below[-1])) > MOST_ORBITS:
            raise ValueError(
                f"orbits from {axes[0]:.3g} to {axes[1]:.3g} au over {np.ptp(times):.3g} years "
                f"need {count:,} trials, over the limit of {MOST_ORBITS:,}; narrow semi_major_axes"
            )
        a = np.exp(np.interp(np.linspace(0, below[-1], count), below, logs))
        rank, turns = qmc.Halton(2, scramble=False).random(count).T
        e, motion, phase = MOST_ECCENTRIC * np.sqrt(rank), mean_motion(a, mass), 2 * math.pi * turns
        factors = np.stack(in_plane(phase + motion * times[:, None], e), axis=1)
        return cls(a, e, motion, phase, factors.astype(np.float32), slack)

    def orbit(self, index: int, p: complex, q: complex) -> Orbits:
        return Orbits(
            np.array(p), np.array(q), self.e[index], self.motion[index], self.phase[index]
        )


class Maps(NamedTuple):
    """Each epoch's `scores` and `weights` (1 / noise), on pixels `star` + i place × `scale`.

    Epochs of one `group` see the same flux.
    """

    scores: np.ndarray
    weights: np.ndarray
    star: np.ndarray
    scale: np.ndarray
    group: np.ndarray


class Joined(NamedTuple):
    """For each set of peaks, its best orbit's `statistic`, `index`, `constants` and `places`."""

    statistic: np.ndarray
    index: np.ndarray  # type: ignore[assignment]
    constants: np.ndarray
    places: np.ndarray

    @classmethod
    def of(cls, bank: Bank, maps: Maps, peaks: np.ndarray, precisions: np.ndarray) -> "Joined":
        """The `peaks` are (set, epoch), in au, and have `precisions` of 1 / σ², or 0 for none."""
        separations = np.ma.masked_array(np.abs(peaks), precisions == 0)
        ends = separations.max(axis=1).filled(0) / 2, separations.min(axis=1).filled(0) * DEEPEST
        spans = np.searchsorted(bank.a, ends).T.copy()
        statistic, index = np.zeros(len(peaks)), np.zeros(len(peaks), int)
        constants = np.zeros((len(peaks), 2), complex)
        squares, slack = (bank.a**2).astype(np.float32), np.float32(math.exp(2 * bank.slack))
        _join(
            bank.factors,
            squares,
            slack,
            maps,
            peaks,
            precisions,
            spans,
            statistic,
            index,
            constants,
        )
        places = np.einsum("ekn,nk->ne", bank.factors[..., index], constants)
        return cls(statistic, index, constants, places)


@kernel
def _join(
    factors: np.ndarray,
    squares: np.ndarray,
    slack: np.float32,
    maps: Maps,
    peaks: np.ndarray,
    precisions: np.ndarray,
    spans: np.ndarray,
    statistic: np.ndarray,
    index: np.ndarray,
    constants: np.ndarray,
) -> None:
    sums, scratch = np.empty((7, 512), np.float32), np.empty((2, len(factors)))
    for k in range(len(peaks)):
        for start in range(spans[k, 0], spans[k, 1], sums.shape[1]):
            stop = min(start + sums.shape[1], spans[k, 1])
            _solve(factors, squares, start, stop, peaks[k], precisions[k], sums)
            for n in range(stop - start):
                if sums[0, n] > slack or sums[0, n] * slack < 1:
                    continue
                p, q = complex(sums[3, n], sums[4, n]), complex(sums[5, n], sums[6, n])
                value = _statistic(maps, factors[:, :, start + n], p, q, scratch)
                if value > statistic[k]:
                    statistic[k], index[k], constants[k, 0], constants[k, 1] = (
                        value,
                        start + n,
                        p,
                        q,
                    )


@kernel
def _solve(
    factors: np.ndarray,
    squares: np.ndarray,
    start: int,
    stop: int,
    peaks: np.ndarray,
    precisions: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Leave P and Q in the last four rows of `sums`, and their a² over the bank's in the first."""
    xx, xy, yy = sums[0], sums[1], sums[2]
    p_re, p_im, q_re, q_im = sums[3], sums[4], sums[5], sums[6]
    squares, half = squares[start:stop], np.float32(0.5)
    sums[:] = 0
    for epoch in range(len(peaks)):
        weight = np.float32(precisions[epoch])
        if weight > 0:
            x, y = factors[epoch, 0, start:stop], factors[epoch, 1, start:stop]
            re, im = weight * np.float32(peaks[epoch].real), weight * np.float32(peaks[epoch].imag)
            _add_products(xx, xy, yy, x, y, weight)
            _add_scaled(p_re, p_im, x, re, im)
            _add_scaled(q_re, q_im, y, re, im)
    for n in range(stop - start):
        # Each constant has the variance a² / 3, which settles what a short arc leaves open.
        ridge = np.float32(3) / squares[n] + np.float32(1e-5) * (xx[n] + yy[n])
        first, second = xx[n] + ridge, yy[n] + ridge
        inverse = np.float32(1) / (first * second - xy[n] * xy[n])
        xx[n], xy[n], yy[n] = second * inverse, -xy[n] * inverse, first * inverse
    _multiply(xx, xy, yy, p_re, q_re)
    _multiply(xx, xy, yy, p_im, q_im)
    for n in range(stop - start):
        mean = half * (p_re[n] ** 2 + p_im[n] ** 2 + q_re[n] ** 2 + q_im[n] ** 2)
        area = p_re[n] * q_im[n] - p_im[n] * q_re[n]
        xx[n] = (mean + np.sqrt(abs(mean * mean - area * area))) / squares[n]


# Loops over few arrays, which the compiler vectorises.
@kernel
def _add_products(
    xx: np.ndarray, xy: np.ndarray, yy: np.ndarray, x: np.ndarray, y: np.ndarray, weight: np.float32
) -> None:
    for n in range(len(x)):
        xx[n] += weight * x[n] * x[n]
        xy[n] += weight * x[n] * y[n]
        yy[n] += weight * y[n] * y[n]


@kernel
def _add_scaled(
    real: np.ndarray, imag: np.ndarray, x: np.ndarray, re: np.float32, im: np.float32
) -> None:
    for n in range(len(x)):
        real[n] += re * x[n]
        imag[n] += im * x[n]


@kernel
def _multiply(xx: np.ndarray, xy: np.ndarray, yy: np.ndarray, p: np.ndarray, q: np.ndarray) -> None:
    for n in range(len(p)):
        p[n], q[n] = xx[n] * p[n] + xy[n] * q[n], xy[n] * p[n] + yy[n] * q[n]


@kernel
def _statistic(maps: Maps, factors: np.ndarray, p: complex, q: complex, sums: np.ndarray) -> float:
    """Return twice the log likelihood ratio of a planet here, whose flux varies a little."""
    scores, weights, own = maps.scores, maps.weights, 0.0
    sums[:] = 0
    for epoch in range(len(factors)):
        place = p * factors[epoch, 0] + q * factors[epoch, 1]
        pixel = maps.star[epoch] + 1j * place * maps.scale[epoch]
        x, y = math.floor(pixel.real + 0.5), math.floor(pixel.imag + 0.5)
        if 0 <= x < scores.shape[2] and 0 <= y < scores.shape[1]:
            score, weight = scores[epoch, y, x], weights[epoch, y, x]
            own += max(score, 0) ** 2
            sums[0, maps.group[epoch]] += weight * score
            sums[1, maps.group[epoch]] += weight * weight
    common = 0.0
    for group in range(len(factors)):
        if sums[0, group] > 0:
            common += sums[0, group] ** 2 / sums[1, group]
    return VARIABILITY * own + (1 - VARIABILITY) * common
