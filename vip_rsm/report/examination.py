"""All that a report needs of the frames, as plain values that are saved with the result."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import copy_context
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from astropy.table import QTable, Row

from ..characterization.base import Polar
from ..core import checks
from ..core.geometry import to_pixel
from ..core.parallel import single_blas_thread, worker_count
from ..data.cleaning.preparation import sequence_of
from ..data.cleaning.self_calibration import calibrated
from ..data.ignoring import ignoring
from ..data.night.extent import grid_of
from ..data.night.observation import Observation
from ..data.night.spectra import templates_of
from ..data.sequence import Sequence
from ..inference.sources import FLAGS, Sources
from ..model.sky import Sky
from ..output.map_plots import POSSIBLE
from ..paper.snr import masked_snr_map
from ..results.auto_result import AutoResult
from ..results.companion import Companion
from ..results.limits import Threshold
from ..results.rsm_result import RSMResult
from ..results.search import Search, Searched
from .vetting import Vetting

MOST_CHECKED, LEAST_CHECKED = 10, 4  # candidates
QUALITY_FRAMES, QUALITY_RADIUS = 400, 40
LARGE = 5e7  # values, beyond which VIP's annular PCA takes far longer than the search


def examine(result: RSMResult, nights: list[Observation], nproc: int | None = None) -> None:
    """Check the candidates, unless that is done, and keep the outcome in the result."""
    notes, settings = result._provenance.notes, result.settings
    if "candidates" in notes:
        return
    first = Observation(nights[0], fwhm=settings["fwhm"])
    with checks.unheard():
        nights = [calibrated(first), *nights[1:]]
    if nights[0].cube.shape[-2:] != result.map.shape:
        raise ValueError(
            f"observation has frames of shape {nights[0].cube.shape[-2:]} but the map has "
            f"{result.map.shape}; it must be the one that was searched"
        )
    options: dict[str, Any] = {name: settings.get(name) for name in ("min_r", "max_r", "spectrum")}
    prepared = cache(partial(sequence_of, nights[0], max_r=settings["max_r"], binning=True))
    # The thread ends first, even after Ctrl-C, so that the warning filters are restored in order.
    with checks.unheard() as heard, single_blas_thread(), ThreadPoolExecutor(1) as beside:
        with suppress(ValueError, MemoryError):  # each part that needs it will say why
            prepared()
        vips_snr = partial(_vips_snr, nights[0], prepared, nproc, **options)
        snr = beside.submit(copy_context().run, vips_snr)
        quality = beside.submit(copy_context().run, _quality, nights[0])
        if worker_count(nproc) == 1:
            wait([quality])  # which comes last
        found: dict[str, Any] = {"candidates": [], "quality": {}, "omitted": []}
        with _optional("checks of the candidates", found["omitted"]):
            found |= _checked(result, nights[0], prepared())
        with _optional("S/N map", found["omitted"]):
            result._provenance.images["VIPSNR"] = snr.result()
        found["quality"] = quality.result()
    if "warnings" not in notes:  # else the run has told them already
        found |= {"warnings": list(dict.fromkeys(heard)), "observation": repr(nights[0])}
    notes |= found | {"sequences": len(nights)}


@contextmanager
def _optional(part: str, omitted: list[str]) -> Iterator[None]:
    """A part of the report that cannot be had must not cost the result."""
    try:
        yield
    except (ValueError, MemoryError) as error:
        omitted.append(f"This page lacks the {part}: {error}")


def _vips_snr(
    night: Observation, prepared: Callable[[], Sequence], nproc: int | None, **options: Any
) -> np.ndarray:
    shape = *night.cube.shape[:-2], *grid_of(night, options["max_r"]).working_shape
    if math.prod(shape) > LARGE or len(night.angle_list) > 1000:
        raise ValueError("on a cube this large it would take far longer than the search.")
    return masked_snr_map(night, None, nproc=nproc, sequence=prepared(), **options)


def _checked(result: RSMResult, night: Observation, sequence: Sequence) -> dict[str, Any]:
    """Check the best candidates, each with all the other fitted sources subtracted."""
    settings, found = result.settings, {}
    sequence = ignoring(sequence, settings.get("ignore"))
    if isinstance(result, AutoResult) and result.disk is not None:
        sequence = result.disk._fit.taken_from(sequence)
    templates = templates_of(settings.get("spectrum"), night, sequence)
    rings = range(settings["min_r"], settings["max_r"] + 1)
    if (sources := result._sources) is None:  # it was saved before format 4
        counts = np.array([each.counts for each in templates])
        search = Search.of([Searched.whitened(sequence, rings, counts)], [1.0])
        names = "score", "noise", "false_alarms"
        again = replace(result, **{f"_{name}": getattr(search, name) for name in names})
        if result._noise is None and again._noise is not None:
            limits = again._limits(Threshold(5, None))
            found["limits"] = {name: limits[name].tolist() for name in ("radius", "flux")}
        sources = search.sources

    table = result.candidates()
    ranks = np.argsort(table["false_alarm_probability"], kind="stable")
    possible = int(np.sum(table["false_alarm_probability"] < POSSIBLE))
    ranks = ranks[: np.clip(possible, LEAST_CHECKED, MOST_CHECKED)]
    if not len(ranks):
        return found
    sequence = sources.with_their_psf(sequence)
    sky, spectra = sources.sky, {each.name: each.counts for each in templates}
    if sky.light_curves.shape[1] != len(sequence):  # it is binned now, and was not then
        sky = replace(sky, light_curves=np.ones((len(sky), len(sequence))))
    # Far from the candidates nothing is needed.
    rings = range(rings.start, min(rings.stop, int(table["r"][ranks].max() + 3 * sequence.fwhm)))
    vetting = cache(lambda name: Vetting(sequence.with_spectrum(spectra[name]), rings, sky))
    entries = []
    for rank, row in zip(ranks, table[ranks], strict=True):
        name = row["spectrum"] if "spectrum" in table.colnames else templates[0].name
        entry = _entry(row, sources, sky, vetting(name), result)
        entries.append({"rank": int(rank), "x": int(row["x"]), "y": int(row["y"])} | entry)
    return found | {"candidates": entries}


def _entry(
    row: Row, sources: Sources, sky: Sky, vetting: Vetting, result: RSMResult
) -> dict[str, Any]:
    place, entry = complex(*to_pixel(row["r"], row["theta"], (0, 0))), dict[str, Any]()
    source, unfitted = sky.beside(np.array([place])), max(float(row["flux"]), 0)
    distances = np.abs(sky.places - place)
    if distances.min(initial=np.inf) < vetting.sequence.fwhm / 2:
        k = int(distances.argmin())
        source, unfitted, flags = sky[k : k + 1], 0, sources.flags[k]
        fitted = Polar(sky.r[k], sky.theta[k], sources.flux[k], sources.covariance[k, :, k])
        companion = Companion._of("forward-model", fitted, result.star_xy, sources.colours)
        scales = {name: result.settings[name] for name in ("pixel_scale", "star_flux")}
        companion = replace(companion, _scales=scales)
        entry["fit"] = {name: values[0] for name, values in _columns(companion.table()).items()}
        entry["notes"] = [
            f"Flagged “{name}”: {why}." for name, why in FLAGS.items() if name in flags
        ]
        if companion.spectrum is not None:
            entry["spectrum"] = _columns(companion.spectrum)
    entry["image"] = vetting.cut_out(source, vetting.score(source))
    entry["left"] = vetting.left(source, unfitted)
    names = "halves", "build_up", "reversed", "wavelength"
    return entry | {name: getattr(vetting, name)(source) for name in names}


def _columns(table: QTable) -> dict[str, list]:
    return {name: np.asarray(table[name]).tolist() for name in table.colnames}


def _quality(night: Observation) -> dict[str, list]:
    one = night._channel(len(night.cube) // 2) if night.cube.ndim == 4 else night
    count = len(one.cube)
    some = slice(None, None, math.ceil(count / QUALITY_FRAMES))
    try:
        screened = one._screened(1, grid_of(night, QUALITY_RADIUS), some.step)
    except ValueError:  # the middle channel is dead
        return {}
    curves = dict(
        zip(("noise", "halo", "transparency"), screened.by_frame(len(one.cube[some])), strict=True)
    )
    curves |= {"frame": np.arange(count)[some], "angle": one.angle_list[some]}
    return {name: values.tolist() for name, values in curves.items()}
