"""The mean of a likelihood over a standard normal prior, by tempered sequential Monte Carlo.

Samples of the prior are led to the posterior through the likelihood's powers from 0 to 1 (Del
Moral et al. 2006). The mean weights of the steps multiply to the evidence.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special

N_SAMPLES = 1000
MOVES = 10  # of each sample, at each power
LogLikelihood = Callable[[np.ndarray], np.ndarray]


def log_evidence(log_likelihood: LogLikelihood, n_parameters: int) -> tuple[float, np.ndarray]:
    """Return it, and samples of the posterior, as (parameter, sample). Both are repeatable."""
    rng = np.random.default_rng(0)
    samples = rng.standard_normal((n_parameters, N_SAMPLES))
    logs, power, evidence = log_likelihood(samples), 0.0, 0.0
    while power < 1:
        step = _step(logs, 1 - power)
        power = 1 if step == 1 - power else power + step
        evidence += special.logsumexp(step * logs, b=1 / N_SAMPLES)
        kept = rng.choice(N_SAMPLES, N_SAMPLES, p=special.softmax(step * logs))
        samples, logs = samples[:, kept], logs[kept]
        for _ in range(MOVES):
            # Differences of samples have the posterior's shape; short ones follow a curved valley.
            strides = (
                samples[:, rng.permutation(N_SAMPLES)] - samples[:, rng.permutation(N_SAMPLES)]
            )
            tried = samples + strides * 10 ** rng.uniform(-1.5, 0, N_SAMPLES)
            new = log_likelihood(tried)
            gain = power * (new - logs) - (tried**2 - samples**2).sum(axis=0) / 2
            better = gain > -rng.exponential(size=N_SAMPLES)
            samples, logs = np.where(better, tried, samples), np.where(better, new, logs)
    return float(evidence), samples


def _step(logs: np.ndarray, most: float) -> float:
    """Return the rise in power that leaves half of the samples in effect."""

    def excess(step: float) -> float:
        return 1 / np.sum(special.softmax(step * logs) ** 2) - N_SAMPLES / 2

    return most if excess(most) >= 0 else optimize.brentq(excess, 0, most)
