"""One function per sub-command."""

import inspect
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from astropy.table import QTable
from matplotlib.figure import Figure

import vip_rsm

from ..characterization.registry import available_characterizers
from ..core import checks
from ..core.tables import add_physical_columns, as_text, physical_scales
from ..io.instruments.reading import available_readers
from ..paper.settings import MAP_OPTIONS
from ..report import products
from ..report.examination import POSSIBLE
from ..report.filters import FILES as FILTER_FILES
from ..report.filters import write_filters
from ..science.grids import available_grids
from .arguments import STAR_OPTIONS
from .common import executor, given, output_paths, refuse, say
from .inputs import filters, observation, spectrum

_AUTO_OPTIONS = ("ignore", "fit_psf")
_SPECTRUM_FILES = ("spectrum.ecsv", "spectrum.txt", "spectrum_covariance.txt")
_RING_FILE = "ring.ecsv"
DEMO_COMPANION = (10.0, 225.0, 290.0)
DEMO_SEED = 2


def detect(arguments: Namespace) -> None:
    if len(names := filters(arguments)) < 2:
        _detect(arguments)
        return
    own = ("psf", "psf_option", "fwhm", "star_flux", "star_xy", "transmission")
    for name in given(arguments, *own):
        option = name.removesuffix("_option").replace("_", "-")
        raise ValueError(
            f"--{option} is for one filter; choose among {', '.join(names)} with --filter"
        )
    each = {
        name: Namespace(**vars(arguments) | {"filter": name, "output": arguments.output / name})
        for name in names
    }
    output_paths(arguments, *FILTER_FILES, *(f"{name}/{products.MAP}" for name in names))
    results = {name: _detect(own) for name, own in each.items()}
    table = write_filters(results, arguments.output, arguments.overwrite, Path(arguments.cube).name)
    say(arguments, f"{as_text(table)}\nWritten to {arguments.output}")


def _detect(arguments: Namespace) -> vip_rsm.RSMResult:
    options = (
        {}
        if arguments.settings is None
        else dict(_saved_map(arguments.settings, "--settings").settings)
    )
    options |= {"disk": True} if arguments.disk or arguments.ring else {}
    auto = arguments.auto or "n_nulls" in options or "disk" in options
    more = [products.DISK] * ("disk" in options) + [_RING_FILE] * arguments.ring
    output_paths(arguments, *(products.AUTO_FILES if auto else products.FILES), *more)
    own, foreign = (_AUTO_OPTIONS, MAP_OPTIONS) if auto else (MAP_OPTIONS, _AUTO_OPTIONS)
    if auto and "techniques" in options:
        raise ValueError(f"--settings {arguments.settings} holds a plain map; leave out --auto")
    refuse(arguments, foreign, "with --auto" if auto else "without --auto")
    if arguments.threshold is not None:
        checks.number("--threshold", arguments.threshold, 0, 1)

    options |= given(arguments, *own, "min_r", "max_r", "nproc") | spectrum(arguments)
    saved = {name: options.pop(name, None) for name in ("fwhm", "pixel_scale", "star_flux")}
    run: Callable = vip_rsm.auto_rsm if auto else partial(vip_rsm.rsm, full_output=True)
    with checks.recorded() as heard:
        result = run(observation(arguments, **saved), verbose=not arguments.quiet, **options)
    result._provenance.notes["warnings"] = heard  # those of the files too
    _report(
        arguments,
        result,
        result.candidates(**given(arguments, "threshold")),
        Path(arguments.cube).name,
    )
    if arguments.ring:
        products.write_table(
            ring := result.disk.fit_ring(), arguments.output / _RING_FILE, arguments.overwrite
        )
        say(arguments, as_text(ring))
    return result


def report(arguments: Namespace) -> None:
    result = _saved_map(arguments.file, "FILE")
    arguments.output = arguments.output or Path(arguments.file).parent
    (path,) = output_paths(arguments, products.REPORT)
    path.parent.mkdir(parents=True, exist_ok=True)
    options: dict[str, Any] = {}
    if given(arguments, *STAR_OPTIONS, "others"):
        from .science import star

        options = {
            "star": star(arguments),
            "grid": arguments.grid,
            "others": arguments.others or (),
        }
    result.report(path, overwrite=arguments.overwrite, **options)
    say(arguments, f"Written to {path}")


def survey(arguments: Namespace) -> int:
    options = given(
        arguments, "nproc", "min_r", "max_r", "instrument", "pixel_scale", "spectrum", "grid"
    )
    with executor(arguments) as pool:
        targets = vip_rsm.survey(
            arguments.targets,
            arguments.output,
            executor=pool,
            overwrite=arguments.overwrite,
            verbose=not arguments.quiet,
            **options,
        )
    failed = sum(targets["status"] == "failed")
    say(
        arguments,
        f"{len(targets) - failed} of {len(targets)} done: see {arguments.output}/index.html",
    )
    return int(failed > 0)


def demo(arguments: Namespace) -> None:
    output_paths(arguments, *products.FILES)
    data = vip_rsm.datasets.simulate(companions=[DEMO_COMPANION], seed=DEMO_SEED)
    r, theta, flux = DEMO_COMPANION
    say(
        arguments,
        f"A {data.name} hides a companion at r = {r:g} px, theta = {theta:g} deg, flux {flux:g}.",
    )
    result: Any = vip_rsm.rsm(data.observation, verbose=not arguments.quiet, full_output=True)
    _report(arguments, result, result.candidates(), data.name)


def characterize(arguments: Namespace) -> None:
    for_orbit = [] if arguments.epoch is None else ["orbitize.csv"]
    paths = output_paths(arguments, "companion.ecsv", "companion.png", *for_orbit)
    if not for_orbit:
        refuse(arguments, ("position_err",), "without --epoch")
    night = observation(arguments)
    if for_orbit and night.pixel_scale is None:
        raise ValueError("--epoch writes orbitize.csv, which needs --pixel-scale")
    spectra = output_paths(arguments, *_SPECTRUM_FILES) if night.cube.ndim == 4 else []
    companion = vip_rsm.characterize(night, **given(arguments, "xy", "method", "known"))
    table = companion.table()
    _publish(arguments, table, companion.plot(), paths)
    if (fluxes := companion.spectrum) is not None:
        products.write_table(fluxes, spectra[0], arguments.overwrite)
        if night.wavelengths is not None and companion.flux_err is not None:
            companion.write_spectrum(*spectra[1:], overwrite=arguments.overwrite)
    if for_orbit:
        vip_rsm.write_orbitize(table, paths[2], **given(arguments, "position_err", "overwrite"))


def contrast(arguments: Namespace) -> None:
    paths = output_paths(arguments, "contrast.ecsv", "contrast.png")
    (detector,) = _detectors(arguments, [arguments.detector])
    with _campaign(arguments) as campaign:
        options = campaign | given(arguments, "completeness", "sigma", "false_alarm_probability")
        curve = vip_rsm.contrast_curve(observation(arguments), detector=detector, **options)
    _publish(arguments, curve, curve.plot(), paths)


def compare(arguments: Namespace) -> None:
    paths = output_paths(arguments, "compare.ecsv", "compare.png")
    scales = physical_scales(arguments.pixel_scale, arguments.star_flux)
    detectors = _detectors(arguments, arguments.detectors)
    with _campaign(arguments) as campaign:
        roc = vip_rsm.compare(
            observation(arguments), detectors=detectors, fluxes=arguments.fluxes, **campaign
        )
    _publish(arguments, add_physical_columns(roc.summary, "radius", **scales), roc.plot(), paths)


def techniques(_: Namespace) -> None:
    for title, classes in (
        ("Techniques", vip_rsm.available_techniques()),
        ("Characterisation methods", available_characterizers()),
    ):
        print(f"{title}:")
        for name, item in sorted(classes.items()):
            summary = (inspect.getdoc(item) or "").partition("\n")[0].replace("`", "")
            options = inspect.signature(item).parameters.values()
            print(f"  {name:15}{summary}")
            if options:
                print(" " * 19 + ",".join(f"{option.name}={option.default}" for option in options))
    for title, kinds in (("Readers", available_readers()), ("Grids", available_grids())):
        print(f"{title}:")
        for name, kind in sorted(kinds.items()):
            print(f"  {name:15}{(inspect.getdoc(kind) or '').partition(chr(10))[0]}")


def _saved_map(path: str, argument: str) -> vip_rsm.RSMResult:
    saved = vip_rsm.load(path)
    if not isinstance(saved, vip_rsm.RSMResult):
        raise ValueError(f"{argument} {path} holds a likelihood cube; it must hold a map")
    return saved


def _detectors(arguments: Namespace, names: list[str]) -> list[vip_rsm.Detector]:
    """The map's options go to the RSM; another detector, if alone, takes a technique."""
    options = given(arguments, *MAP_OPTIONS)
    if "rsm" in names:
        return [vip_rsm.Detector(name, **(options if name == "rsm" else {})) for name in names]
    if len(options.get("techniques", ())) == 1:
        options["technique"] = options.pop("techniques")[0]
    return [vip_rsm.Detector(name, **options) for name in names]


@contextmanager
def _campaign(arguments: Namespace) -> Iterator[dict[str, Any]]:
    names = (
        "radii",
        "azimuths",
        "known",
        "mask",
        "reverse_angles",
        "min_r",
        "max_r",
        "nproc",
        "checkpoint",
    )
    options = given(arguments, *names) | {"verbose": not arguments.quiet} | spectrum(arguments)
    with executor(arguments) as pool:
        yield options | {"executor": pool}


def _report(
    arguments: Namespace, result: vip_rsm.RSMResult, candidates: QTable, title: str
) -> None:
    options = {
        "overwrite": arguments.overwrite,
        "title": title,
        "nproc": getattr(arguments, "nproc", None),
    }
    products.write_products(result, candidates, arguments.output, **options)
    say(arguments, f"{as_text(candidates)}\nWritten to {arguments.output}")
    if result.rejected_pixels:
        say(
            arguments,
            f"In all, {result.rejected_pixels} pixel(s) in and around outliers were replaced.",
        )
    if not any(candidates["false_alarm_probability"] < POSSIBLE):
        say(
            arguments,
            "No significant candidate. If you expected one, the angles may need --negate-angles.",
        )


def _publish(arguments: Namespace, table: QTable, figure: Figure, paths: list[Path]) -> None:
    products.write_both(table, figure, paths, arguments.overwrite)
    say(arguments, f"{as_text(table)}\nWritten to {arguments.output}")
