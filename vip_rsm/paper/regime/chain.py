"""The two-state Markov chain that runs round a ring, carried as odds of planet to noise."""

import numpy as np

from ...core.compiled import kernel

COLLAPSES = {"mean": np.mean, "median": np.median, "max": np.max}
_CERTAIN = 150.0  # log ratios are clipped here, where the probability is 1 to 60 digits


def ring_probability(
    log_ratio: np.ndarray, estimator: str, n_switches: float, collapse: str, prior: float = 1
) -> np.ndarray:
    """Return the planet probability of a ring's pixels from its frames × pixels log ratios.

    The ring may be `prior` times as likely to hold a planet as `n_switches` says.
    """
    ratio, enter, leave = _chain(log_ratio, n_switches)
    enter *= prior
    probability = chain_probability(ratio, enter, leave, estimator, warm_up=len(ratio))
    return COLLAPSES[collapse](_serpentine(probability.reshape(-1, len(log_ratio))), axis=1)  # type: ignore[operator]


def chain_probability(
    ratio: np.ndarray, enter: float, leave: float, estimator: str, warm_up: int
) -> np.ndarray:
    """Return P(planet) at each step of a chain with the likelihood ratios `ratio`.

    `enter` and `leave` are the probabilities of a switch into and out of the planet regime. Each
    filter first runs over the `warm_up` steps that precede its start on a closed loop.
    """
    odds = np.ones(1)
    if estimator != "backward":
        odds = ratio * _predicted_odds(ratio, enter, leave, warm_up)
    if estimator != "forward":
        future = _predicted_odds(ratio[::-1].copy(), enter, leave, warm_up)[::-1]
        # The paper's product counts this step and the prior twice; the smoother counts them once.
        odds = odds * future * (leave / enter if estimator == "smoother" else ratio)
    return odds / (1 + odds)


def log_evidence(log_ratio: np.ndarray, n_switches: float) -> float:
    """Return the ring's total log-likelihood, less that of noise alone."""
    ratio, enter, leave = _chain(log_ratio, n_switches)
    prior = _predicted_odds(ratio, enter, leave, len(ratio))
    return float(np.log((1 + prior * ratio) / (1 + prior)).sum())


def _chain(log_ratio: np.ndarray, n_switches: float) -> tuple[np.ndarray, float, float]:
    n_frames, n_pixels = log_ratio.shape
    steps = _serpentine(log_ratio.T).astype(float, order="C").ravel()
    enter, leave = n_switches / (n_frames * n_pixels), 1 / (max(n_frames, 2) * n_switches)
    return np.exp(steps.clip(-_CERTAIN, _CERTAIN)), enter, leave


def _serpentine(pixels_by_frames: np.ndarray) -> np.ndarray:
    """Reverse time at every other pixel, from the first."""
    walked = pixels_by_frames.copy()
    walked[::2] = pixels_by_frames[::2, ::-1]
    return walked


@kernel
def _predicted_odds(ratio: np.ndarray, enter: float, leave: float, warm_up: int) -> np.ndarray:
    """Return the odds at each step, given the steps before it."""
    predicted = np.empty(len(ratio))
    odds = enter / leave
    for step in range(-warm_up, len(ratio)):
        predicted[step] = odds
        odds *= ratio[step]
        odds = (enter + (1 - leave) * odds) / (1 - enter + leave * odds)
    return predicted
