"""The sub-commands that start from results and tables, and not from frames."""

from argparse import Namespace
from collections.abc import Sequence

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord

import vip_rsm

from ..core.quantities import positive_quantity
from ..core.tables import as_text
from ..io.astrometry import read_astrometry
from ..io.saved import is_saved
from ..io.text_tables import as_number
from ..noise.false_alarms import SIGNIFICANT
from ..output.html import write_page
from ..output.sections import Section
from ..report import products, science
from ..science.epochs import Search
from .common import executor, given, output_paths, refuse, say

ORBITIZE = "orbitize.csv"


def masses(arguments: Namespace) -> None:
    _require_free(arguments, "masses", "mass_limits")
    if is_saved(arguments.file):
        sections = science.masses_of(Search.of(arguments.file, ""), star(arguments), arguments.grid)
    else:
        table = vip_rsm.masses(arguments.file, star(arguments), arguments.grid)
        sections = [science.mass_section(table)._replace(name="masses")]
    _publish(arguments, sections)


def completeness(arguments: Namespace) -> None:
    _require_free(arguments, "completeness")
    options = given(arguments, "epochs", "sigma", "grid")
    for name, unit in (("masses", units.M_jup), ("semi_major_axes", units.au)):
        if span := getattr(arguments, name):
            least, most = positive_quantity(name, span * unit, unit)
            options[name] = np.geomspace(least, most, 100)
    if (text := arguments.eccentricity) is not None:
        options["eccentricity"] = text if as_number(text) is None else as_number(text)
    found = vip_rsm.completeness(arguments.files, star(arguments), **options)
    _publish(arguments, [science.completeness_section(found)])


def motion(arguments: Namespace) -> None:
    _require_free(arguments, "motion")
    host, (first, *others) = star(arguments), arguments.files
    options = given(arguments, "prior")
    if not others and (arguments.object or len(read_astrometry(first)) == 1):
        refuse(arguments, ("epochs", "position_err"), "on a table")
        found = vip_rsm.classify_motion(first, host, object=arguments.object, **options)
        _publish(arguments, [science.motion_section(found)])
        return
    refuse(arguments, ("object",), "on results")
    paths = output_paths(arguments, ORBITIZE) if others else []
    if arguments.position_err is not None:
        options["position_err"] = arguments.position_err * units.mas
    sources, verbose = arguments.files if others else first, not arguments.quiet
    field = vip_rsm.classify_field(
        sources, host, epochs=arguments.epochs, verbose=verbose, **options
    )
    _publish(arguments, [science.field_section(field)])
    if paths and len(field.astrometry):
        vip_rsm.write_orbitize(field.astrometry, paths[0], overwrite=arguments.overwrite)


def stack(arguments: Namespace) -> None:
    _require_free(arguments, "stack")
    (path,) = output_paths(arguments, ORBITIZE)
    options = given(arguments, "epochs", "n_scrambles", "seed", "nproc")
    if arguments.semi_major_axes:
        options["semi_major_axes"] = arguments.semi_major_axes * units.au
    with executor(arguments) as pool:
        found = vip_rsm.stack_epochs(
            arguments.files, star(arguments), executor=pool, verbose=not arguments.quiet, **options
        )
    _publish(arguments, [science.stack_section(found)])
    if any(found.candidates()["false_alarm_probability"] < SIGNIFICANT):
        found.write_orbitize(path, overwrite=arguments.overwrite)


def star(arguments: Namespace) -> "vip_rsm.Star":
    names = "parallax", "age", "magnitude", "band", "mass", "mass_err"
    known = {name: getattr(arguments, name, None) for name in names}
    if errors := getattr(arguments, "age_err", None):
        known["age_err"] = units.Quantity(
            [positive_quantity("age_err", each, units.Myr, or_zero=True) for each in errors]
        )
    place, pace = (getattr(arguments, name, None) for name in ("coordinates", "proper_motion"))
    if place and pace:
        east, north = pace * (units.mas / units.yr)
        known["coordinates"] = SkyCoord(*place, unit=units.deg, pm_ra_cosdec=east, pm_dec=north)
    elif place or pace:
        raise ValueError("--coordinates and --proper-motion go together")
    return vip_rsm.Star(**known)


def _require_free(arguments: Namespace, *names: str) -> None:
    files = (f"{name}.{kind}" for name in names for kind in ("ecsv", "png"))
    output_paths(arguments, f"{arguments.command}.html", *files)


def _publish(arguments: Namespace, sections: Sequence[Section]) -> None:
    for section in sections:
        products.write_section(section, arguments.output, arguments.overwrite)
        table = f"\n{as_text(section.brief)}" if section.columns else ""
        say(arguments, f"{section.title}. {section.text}{table}")
    path, shown = arguments.output / f"{arguments.command}.html", [s.shown() for s in sections]
    write_page("science.html", path, arguments.overwrite, title=arguments.command, sections=shown)
    say(arguments, f"Written to {arguments.output}")
