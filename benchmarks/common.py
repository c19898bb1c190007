"""What the benchmarks share: their sequences, and where they keep figures and trials."""

import argparse
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from astropy.table import QTable
from loky import ProcessPoolExecutor
from scipy import stats
from threadpoolctl import threadpool_limits

from vip_rsm import datasets
from vip_rsm.core.tables import as_text
from vip_rsm.data.rings import searched_rings
from vip_rsm.inference.field import Field
from vip_rsm.inference.residuals import Residuals
from vip_rsm.model.instrument import Instrument
from vip_rsm.model.sky import Sky

FIGURES = Path(__file__).parent.parent / "docs" / "figures"
CHECKPOINTS = Path(__file__).parent / "checkpoints"
SEQUENCES = ("betapic", "sphere", "lmircam")


@cache
def planet_free(name: str) -> datasets.Example:
    """Return the real β Pic cube less its planet, or a simulation of about its size."""
    if name != "betapic":
        return datasets.simulate(name, n_frames=60, size=91, seed=2021)
    from vip_hci.fm import cube_planet_free  # only here, or VIP would count in the search's memory

    data = datasets.beta_pic()
    cube = cube_planet_free(data.companions, data.cube, data.angle_list, data.psf)
    return replace(data, cube=cube, companions=[])


def quietly(function, *arguments):
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        return function(*arguments)


def searched(sequence) -> np.ndarray:
    """Return the search's dirty image, evened in azimuth, with no source subtracted."""
    field = Field.of(sequence, searched_rings(sequence, None, None))
    own = Residuals.of(field, Sky.empty([sequence])).calibrations[0].images.own
    return field.pixels.image(own.values / np.sqrt(own.exposure), sequence.shape)


def injected(sequence, sources, wings: bool):
    return Instrument(sequence).injected(Sky.of(list(sources), sequence), wings)


def parser(description: str) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(description=description)
    made.add_argument("--nproc", type=int, help="processes (one per core)")
    return made


def run_sections(description: str, *functions) -> None:
    """Run those that the command line names, by default all, each with a pool of processes."""
    sections, options = {each.__name__: each for each in functions}, parser(description)
    options.add_argument("sections", nargs="*", help=", ".join(sections))
    arguments = options.parse_args()
    with ProcessPoolExecutor(arguments.nproc) as pool:
        for name in arguments.sections or sections:
            sections[name](pool)


def show_false_alarms(title: str, chances: np.ndarray) -> None:
    rows = [
        (p, np.sum(chances < p), p * len(chances), *stats.binom.interval(0.95, len(chances), p))
        for p in (0.5, 0.05, 0.01, 0.003)
    ]
    names = ("probability under", "sequences", "expected", "95 % from", "to")
    show(f"{title}: {len(chances)} sequences", QTable(rows=rows, names=names))


def show(title: str, table: QTable) -> None:
    print(f"\n{title}\n{as_text(table)}", flush=True)


def save(figure, name: str, title: str) -> None:
    FIGURES.mkdir(parents=True, exist_ok=True)
    figure.suptitle(title)
    figure.savefig(FIGURES / f"{name}.png", dpi=90)
