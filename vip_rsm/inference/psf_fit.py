"""What the speckles and the sources say of the PSF's parameters.

Its width, its elongation and its rings are each either right as they were given, or drawn from
their priors. The likeliest of these eight cases is used, and all of them enter the errors.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from ..data.sequence import Sequence
from ..data.speckles.speckle_width import speckle_width
from ..model.psf_model import PRIORS, WIDTH, PSFModel

# Of each parameter: the width, the elongation, the rings, or the wings that its image lacks.
PARTS = np.array([0, 1, 1, 2, 2, 2, 2, 3])
# The χ² that a change of each must gain. Widths are often wrong, and matter most.
PRICES = np.array([1.5, 8.0, 6.0])
LOYALTY = 4.0  # χ² by which another case must be better than the present one
CASES = np.array([[*each, True] for each in product([False, True], repeat=len(PRICES))])


class Evidence(NamedTuple):
    """χ² = `cost` - 2 `pull`·v + v·`information`·v, for the parameters v."""

    information: np.ndarray = np.zeros((len(PRIORS),) * 2)
    pull: np.ndarray = np.zeros(len(PRIORS))
    cost: float = 0.0

    @classmethod
    def joined(cls, parts: "list[Evidence]") -> "Evidence":
        return cls._make(sum(each) for each in zip(cls(), *parts, strict=True))

    def times(self, factor: float) -> "Evidence":
        return Evidence._make(factor * each for each in self)

    def at(self, values: np.ndarray) -> float:
        return float(self.cost + (self.information @ values - 2 * self.pull) @ values)


class Posterior(NamedTuple):
    """Each case's -2 log probability, and its parameters' means and covariance."""

    costs: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    @property
    def cost(self) -> float:
        return float(-2 * special.logsumexp(-self.costs / 2))

    def scatter(self, values: np.ndarray) -> np.ndarray:
        """Return the covariance of the true parameters about some that are used."""
        misses = self.means - values
        squares = self.covariances + misses[:, :, None] * misses[:, None]
        return np.tensordot(special.softmax(-self.costs / 2), squares, 1)


@dataclass(frozen=True, eq=False)
class PSFFit:
    """The `values` of a `model`'s parameters, and the evidence of the `speckles`."""

    model: PSFModel
    values: np.ndarray
    speckles: Evidence

    @classmethod
    def exact(cls, sequence: Sequence) -> Self:
        return cls(PSFModel.of(sequence), np.zeros(len(PRIORS)), Evidence())

    @classmethod
    def of(cls, sequence: Sequence) -> Self:
        """Return what the speckles alone make likeliest."""
        model, values = PSFModel.of(sequence), np.zeros(len(PRIORS))
        channel = sequence.channels[model.middle]
        psf = replace(model.psfs(values)[model.middle], fwhm=model.fwhms[model.middle])
        stretch, error = speckle_width(channel.with_references(), channel.known, psf)
        # No source is sharper than the speckles, but it may be wider, so that only adds doubt.
        stretch, error = max(stretch, 0), np.hypot(error, min(stretch, 0))
        slope = np.eye(len(PRIORS))[WIDTH] / error
        speckles = Evidence(np.outer(slope, slope), slope * stretch / error, (stretch / error) ** 2)
        return cls(model, values, speckles).improved(Evidence(), Evidence())[0]

    def posterior(self, sources: Evidence) -> Posterior:
        information, pull, cost = Evidence.joined([self.speckles, sources])
        spreads = self.model.priors * CASES[:, PARTS]
        scales = spreads[:, :, None] * spreads[:, None]
        precisions = np.eye(len(PRIORS)) + information * scales
        covariances = np.linalg.inv(precisions) * scales
        means = covariances @ pull
        costs = cost - means @ pull + np.linalg.slogdet(precisions)[1] + self._prices
        return Posterior(costs, means, covariances)

    def cost(self, sources: Evidence) -> float:
        """Return the χ² by which its values are worse than the best, for this evidence."""
        evidence = Evidence.joined([self.speckles, sources])
        prior = np.sum((self.values / self.model.priors) ** 2) + self._prices[self._present].min()
        return max(evidence.at(self.values) + prior - self.posterior(sources).cost, 0)

    def improved(self, cautious: Evidence, plain: Evidence) -> tuple[Self, float]:
        """Choose a case on `cautious` evidence, and fit it to the `plain`; return the gain too."""
        case = np.argmin(self.posterior(cautious).costs - LOYALTY * self._present)
        values = self.posterior(plain).means[case]
        step = values - self.values
        gain = step @ (plain.information + self.speckles.information) @ step
        return replace(self, values=values), float(gain)

    @property
    def _present(self) -> np.ndarray:
        """Which case its values belong to."""
        changed = np.bincount(PARTS, self.values != 0) > 0
        changed[:-1] |= self._unknown
        return np.sum(changed[:-1] != CASES[:, :-1], axis=1) == 0

    @property
    def _unknown(self) -> np.ndarray:
        """Nobody has vouched for the width or the rings of a guess."""
        return np.array([True, False, True]) & self.model.guessed

    @property
    def _prices(self) -> np.ndarray:
        changed = CASES[:, :-1]
        return np.where(self._unknown, np.where(changed, 0, np.inf), changed * PRICES).sum(axis=1)
