"""The default search on real data: what it finds, and whether one sky gives one answer."""

import time
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
from astropy.table import QTable
from common import CHECKPOINTS, quietly, run_sections, show
from same_sky import CHANGES, Difference, applies, difference, limits, place_of, search, stage
from skies import SKIES, polar, real_sky, template, with_frames, with_source

from vip_rsm import AutoResult, Observation

DRAWS = 3  # of each change, on each set
FEW_FRAMES, TRIALS = (6, 8, 12), 96
SPEEDS, SCORES = np.geomspace(0.7, 1.4, 12), np.linspace(2.5, 9, 14)


def known(pool) -> None:
    """Compare each whole field with what is known of its sky, and draw its map."""
    figure, panels = plt.subplots(2, len(SKIES) // 2, figsize=(25, 10), layout="constrained")
    rows = []
    for panel, (row, score) in zip(panels.flat, pool.map(_known, SKIES), strict=True):
        panel.imshow(score, origin="lower", vmin=-6, vmax=6, cmap="RdBu_r")
        panel.set_title(row["set"])
        rows.append(row)
    show("The default search", QTable(rows))
    CHECKPOINTS.mkdir(exist_ok=True)
    figure.savefig(CHECKPOINTS / "real.png", dpi=80)
    print(f"The maps are in {CHECKPOINTS / 'real.png'}")


def changes(pool) -> None:
    """Print the worst that each kind of change does to each set, and then to any."""
    rows = [row for each in pool.map(_changed, SKIES) for row in each]
    show("The worst of each change", QTable(rows))
    worst = [
        {"change": kind}
        | {name: max(e[name] for e in rows if e["change"] == kind) for name in Difference._fields}
        for kind in CHANGES
    ]
    show("The worst on any set", QTable(worst))


def few_frames(pool) -> None:
    """Count the sources at the 50 % limit that pass it."""
    cases = list(product(FEW_FRAMES, ("first", "spread")))
    shares = pool.map(quietly, [passing] * len(cases), *zip(*cases, strict=True))
    rows = [(*case, share) for case, share in zip(cases, shares, strict=True)]
    show("β Pic without its planet", QTable(rows=rows, names=("frames", "which", "pass")))


def chain(pool) -> None:
    """Count the injections that the RSM map and the score find, with false alarms in half."""
    rows = []
    for count in (8, 20, 61):
        peaks = np.array(list(pool.map(_peaks, [count] * len(SPEEDS), SPEEDS)))
        found = peaks[:, 1:] > np.median(peaks[:, 0], axis=0)
        least = peaks[:, 1:, 1][peaks[:, 1:, 0] > 7].min()
        rows.append((count, found[..., 0].size, *found.sum(axis=(0, 1)), least))
    names = "frames", "sources", "score", "RSM map", "least probability over 7σ"
    show("β Pic without its planet, turned backwards", QTable(rows=rows, names=names))


def _peaks(count: int, speed: float) -> list[tuple[float, float]]:
    """Return the highest score and probability of the noise, and then those at each source."""
    night = real_sky("empty beta Pic").night
    night = with_frames(night, np.linspace(0, len(night.cube) - 1, count).astype(int))
    night = Observation(night, angle_list=-speed * night.angle_list)
    empty, rng = quietly(search, night), np.random.default_rng(round(100 * speed))
    peaks = [(empty.score.max(), empty.probability.max())]
    for score in SCORES:
        place = polar(rng.uniform(12, 42), rng.uniform(0, 360))
        flux = score * np.median(empty.noise[_near(empty, place)])
        result = quietly(search, with_source(night, place, flux))
        near = _near(result, place)
        peaks.append((result.score[near].max(), result.probability[near].max()))
    return peaks


def _near(result: AutoResult, place: complex) -> np.ndarray:
    y, x = np.indices(result.score.shape)
    return np.abs(x + 1j * y - place - complex(*result.star_xy)) < 1.5


def passing(count: int, which: str) -> float:
    night = real_sky("empty beta Pic").night
    chosen = np.linspace(0, len(night.cube) - 1, count) if which == "spread" else np.arange(count)
    night = with_frames(night, chosen.astype(int))
    curve, passed = search(night).limits(radii=[15, 22, 29, 36]), []
    for trial in range(TRIALS):
        radius, flux, threshold = (curve[e][trial % 4] for e in ("radius", "flux", "threshold"))
        place = polar(radius, 360 * trial / TRIALS)
        result = search(with_source(night, place, flux))
        passed.append(result.score[_near(result, place)].max() > threshold)
    return float(np.mean(passed))


def _known(name: str) -> tuple[dict, np.ndarray]:
    sky, start = real_sky(name), time.perf_counter()
    result = quietly(search, sky.night)
    seconds, fwhm = time.perf_counter() - start, template(sky.night)[1]
    found = np.array([place_of(each) for each in result.companions()], complex)
    misses = [np.abs(found - each).min(initial=np.inf) for each in sky.sources]
    others = [
        f"({each.r:.0f}, {each.theta:.0f}°{', ' * bool(each.flags)}{each.flags})"
        for each, place in zip(result.companions(), found, strict=True)
        if not sky.disk(place) and all(abs(place - source) > fwhm for source in sky.sources)
    ]
    row = {"set": name, "seconds": seconds, "limit": np.nanmedian(list(limits(result).values()))}
    row["known, pixels off"] = " ".join(f"{each:.2f}" for each in misses)
    return row | {"others": " ".join(others)}, result.score


def _changed(name: str) -> list[dict]:
    at, rows = quietly(stage, name), []
    for seed, (kind, draw) in enumerate(CHANGES.items()):
        if applies(kind, at.sky.night):
            rng = np.random.default_rng([seed, *name.encode()])
            found = [quietly(difference, at, draw(at, rng)) for _ in range(DRAWS)]
            worst = Difference(*map(max, zip(*found, strict=True)))
            rows.append({"set": name, "change": kind} | worst._asdict())
    return rows


if __name__ == "__main__":
    run_sections(__doc__, known, changes, few_frames, chain)
