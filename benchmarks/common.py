"""What the benchmarks share: their sequences, and where they keep figures and trials."""

import argparse
from dataclasses import replace
from pathlib import Path

from astropy.table import QTable
from vip_hci.fm import cube_planet_free

from vip_rsm import datasets
from vip_rsm.core.tables import as_text

FIGURES = Path(__file__).parent.parent / "docs" / "figures"
CHECKPOINTS = Path(__file__).parent / "checkpoints"
SEQUENCES = ("betapic", "sphere", "lmircam")


def planet_free(name: str) -> datasets.Example:
    """Return the real β Pic cube less its planet, or a simulation of about its size."""
    if name != "betapic":
        return datasets.simulate(name, n_frames=60, size=91, seed=2021)
    data = datasets.beta_pic()
    cube = cube_planet_free(data.companions, data.cube, data.angle_list, data.psf)
    return replace(data, cube=cube, companions=[])


def parser(description: str) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(description=description)
    made.add_argument("--nproc", type=int, help="processes (one per core)")
    return made


def show(title: str, table: QTable) -> None:
    print(f"\n{title}\n{as_text(table)}", flush=True)


def save(figure, name: str, title: str) -> None:
    FIGURES.mkdir(parents=True, exist_ok=True)
    figure.suptitle(title)
    figure.savefig(FIGURES / f"{name}.png", dpi=90)
