"""The command line's grammar. Values are checked where they are used, as in Python."""

from argparse import ArgumentParser, BooleanOptionalAction
from collections.abc import Callable
from pathlib import Path

from .. import __version__

_DETECTORS = ("rsm", "snr", "fmmf", "auto")
STAR_OPTIONS = (
    "parallax",
    "age",
    "age_err",
    "magnitude",
    "band",
    "mass",
    "mass_err",
    "coordinates",
    "proper_motion",
)


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="vip-rsm",
        description="Find and measure exoplanets in ADI sequences with the RSM map.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"vip-rsm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str, summary: str, *groups: Callable[[ArgumentParser], None]
    ) -> ArgumentParser:
        # An abbreviation that works today would break when an option is added.
        made = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        made.set_defaults(module=".science" if _star in groups else ".commands")
        for add in groups:
            add(made)
        return made

    detect = command(
        "detect", "compute the RSM map and list its candidates", _inputs, _outputs, _map
    )
    detect.add_argument("--threshold", type=float, help="least map value of a candidate")
    detect.add_argument("--settings", metavar="FITS", help="repeat the settings of a saved map")
    detect.add_argument("--epoch", metavar="DATE", help="MJD or ISO date, to compare epochs later")
    auto = detect.add_argument_group("the whitened search")
    auto.add_argument("--auto", action="store_true", help="the deepest map, with detection limits")
    auto.add_argument(
        "--disk", action="store_true", help="also image extended light; implies --auto"
    )
    auto.add_argument("--ring", action="store_true", help="also fit a ring to it; implies --disk")
    auto.add_argument(
        "--ignore",
        type=float,
        nargs=3,
        action="append",
        metavar=("X", "Y", "RADIUS"),
        help="leave this circle of the map out of the search; repeatable",
    )
    auto.add_argument(
        "--fit-psf",
        action=BooleanOptionalAction,
        help="correct the PSF where the data belie it (default), or take it as exact",
    )

    measure = command(
        "characterize", "measure a companion's position and flux", _inputs, _outputs, _known
    )
    measure.add_argument(
        "--xy", type=float, nargs=2, metavar=("X", "Y"), required=True, help="its pixel"
    )
    measure.add_argument(
        "--method",
        default="forward-model",
        help="forward-model (default), rsm, negfc or negfc-mcmc",
    )
    measure.add_argument("--epoch", metavar="DATE", help="MJD or ISO date; also write orbitize.csv")
    measure.add_argument(
        "--position-err", type=float, metavar="MAS", help="further error for orbitize.csv"
    )

    groups: tuple[Callable[[ArgumentParser], None], ...] = (
        _inputs,
        _outputs,
        _map,
        _known,
        _campaign,
    )
    contrast = command("contrast", "compute a contrast curve by injection", *groups)
    contrast.add_argument("--detector", default="rsm", choices=_DETECTORS, help="(rsm)")
    contrast.add_argument("--completeness", type=float, default=0.5, help="share recovered (0.5)")
    contrast.add_argument("--sigma", type=float, help="threshold (default: first false positive)")
    contrast.add_argument("--false-alarm-probability", type=float, metavar="P", help="threshold")

    compare = command("compare", "score detectors on the same injections", *groups)
    compare.add_argument(
        "--detectors", nargs="+", default=_DETECTORS[:3], choices=_DETECTORS, help="(rsm snr fmmf)"
    )
    compare.add_argument("--fluxes", type=float, nargs="+", help="(five near each radius's limit)")

    report = command("report", "write the HTML report of a saved result")
    report.add_argument("file", metavar="FILE", help="a map that detect, or save(), wrote")
    _outputs(report, required=False)
    for add_group in (_star, _photometry, _mass, _place):
        add_group(report)
    report.add_argument("--others", nargs="+", metavar="FITS", help="other epochs of the star")

    masses = command("masses", "turn contrasts into masses", _outputs, _star, _photometry)
    masses.add_argument("file", metavar="FILE", help="a saved search, or a table with contrast")

    groups = _outputs, _star, _photometry, _mass, _epochs, _axes
    add = command(
        "completeness", "map the share of orbits that would be seen", *groups
    ).add_argument
    add("--masses", type=float, nargs=2, metavar="MJUP", help="least and greatest (0.6 80)")
    add("--eccentricity", help="a number, bowler (default), kipping, uniform or thermal")
    add("--sigma", type=float, help="threshold of a search's limits (5)")

    groups = _outputs, _star, _mass, _place, _epochs
    add = command("motion", "tell companions from background stars", *groups).add_argument
    add("--object", help="which one of a table (all)")
    add("--position-err", type=float, metavar="MAS", help="of each search (a fifth of a pixel)")
    add("--prior", type=float, help="probability of being bound, beforehand (0.5)")

    groups = _outputs, _star, _mass, _epochs, _axes
    add = command("stack", "add several epochs along Keplerian orbits", *groups).add_argument
    add("--n-scrambles", type=int, help="sets of scrambled epochs (100)")
    add("--seed", type=int, help="of the scrambling (0)")
    add("--nproc", type=int, help="local processes (one per core)")
    add("--scheduler", metavar="ADDRESS", help="run the scrambled searches on this Dask scheduler")

    survey = command(
        "survey", "search, measure and set limits for many targets", _outputs, _spectrum
    )
    add = survey.add_argument
    add("targets", metavar="TARGETS", help="a CSV or ECSV table, or a folder of folders")
    add("--min-r", type=int, help="first ring, unless the table gives one; so too the next three")
    add("--max-r", type=int, help="last ring")
    add("--instrument", metavar="NAME", help="the reader of the folders (recognised)")
    add("--pixel-scale", type=float, metavar="ARCSEC", help="in place of the files' own")
    add("--grid", help="the evolutionary model, for a table with the stars' data (ames-cond)")
    add("--nproc", type=int, help="local processes (one per core)")
    add("--scheduler", metavar="ADDRESS", help="run the targets on this Dask scheduler")

    command(
        "techniques", "list the installed techniques, characterisation methods, readers and grids"
    )
    demo = command("demo", "find a faint companion in a simulated sequence")
    _outputs(demo, default="demo")
    return parser


def _inputs(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("input")
    add = group.add_argument
    add(
        "cube",
        metavar="CUBE",
        help="a pipeline's folder; FITS cube, 'file.fits[EXT]', folder or quoted glob of frames or "
        "cubes, .npy or .npz",
    )
    add(
        "angles",
        metavar="ANGLES",
        nargs="?",
        help="derotation angles: FITS, text or CSV (default: in CUBE)",
    )
    add("psf", metavar="PSF", nargs="?", help="off-axis PSF, raw or normalised; or one per frame")
    add("--psf", dest="psf_option", metavar="PSF", help="the PSF, when there is no ANGLES file")
    add("--instrument", metavar="NAME", help="the reader of a pipeline's folder (recognised)")
    add("--filter", metavar="NAME", help="of a JWST folder with several (detect: each in turn)")
    add(
        "--role",
        nargs=2,
        action="append",
        metavar=("NAME", "ROLE"),
        help="take JWST's files or target of this NAME as science, reference or background",
    )
    add("--cube-ref", metavar="FILE", help="reference frames, in any form that CUBE may have")
    add("--wavelengths", nargs="+", metavar="UM", help="of a 4-D cube: microns, or one file")
    add("--refine-scales", action="store_true", help="fit the channels' scales to the speckles")
    add("--fwhm", type=float, help="in pixels (default: fitted to the PSF)")
    add("--angle-keyword", metavar="KEY", help="header keyword with each single frame's angle")
    add(
        "--negate-angles",
        action="store_true",
        help="flip the angles' sign: a wrong sign is the commonest reason for a lost planet",
    )
    add(
        "--star-xy",
        type=float,
        nargs=2,
        metavar=("X", "Y"),
        help="the star's position, from 0, if not central; whole numbers crop the frames",
    )
    add("--no-crop", action="store_true", help="keep the frames whole, whatever --star-xy is")
    add("--weights", metavar="FILE", help="each frame's transparency, in a file like ANGLES")
    add(
        "--exposure-rotation",
        metavar="DEG",
        help="degrees that the field turns during each frame: a number, or a file like ANGLES",
    )
    add(
        "--transmission",
        metavar="FILE",
        help="the coronagraph's: an image like the frames, or radii and values as rows or columns",
    )
    add(
        "--transmission-unit",
        choices=("pix", "arcsec", "mas"),
        help="of those radii (default: the table's, or else pix)",
    )
    add("--pixel-scale", type=float, metavar="ARCSEC", help="adds separations to the tables")
    add("--star-flux", type=float, help="counts within one FWHM; adds contrasts")
    add("--band", help="the filter, as evolutionary models name it, such as Lp")


def _outputs(parser: ArgumentParser, default: str | None = None, required: bool = True) -> None:
    add = parser.add_argument_group("output").add_argument
    add(
        "-o",
        "--output",
        type=Path,
        metavar="DIR",
        default=default,
        required=required and not default,
        help="folder to write to",
    )
    add("--overwrite", action="store_true", help="replace existing files")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")


def _map(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("map").add_argument
    add(
        "--techniques",
        nargs="+",
        metavar="NAME",
        help="such as llsg klip-fm:ncomp=10,delta_rot=0.5 (nmf llsg klip-fm)",
    )
    _spectrum(parser)
    add("--min-r", type=int, help="first ring")
    add("--max-r", type=int, help="last ring")
    add("--crop", type=int, help="odd side of a patch (about one FWHM)")
    add("--noise", help="auto (default), gaussian, laplacian, huber or mixed")
    add("--noise-scope", help="frame (default), sequence, frame-masked, sector or temporal")
    add("--flux", help="pixel (default) or annulus")
    add("--estimator", help="forward-backward (default), forward, backward or smoother")
    add("--n-switches", type=float, help="expected entries into the planet regime per ring (1)")
    add("--collapse", help="mean (default), median or max")
    add("--nproc", type=int, help="cores to use (all)")


def _spectrum(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--spectrum",
        nargs="+",
        metavar="NAME",
        help="of a 4-D cube: flat (default), stellar, methane, a temperature, or a table's file",
    )


def _known(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--known",
        type=float,
        nargs=3,
        action="append",
        metavar=("R", "THETA", "FLUX"),
        help="subtract this companion first; repeatable",
    )


def _campaign(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("injections").add_argument
    add("--radii", type=float, nargs="+", help="in pixels")
    add("--azimuths", type=int, default=16, help="injections per radius and flux (16)")
    add(
        "--mask",
        type=float,
        nargs=2,
        action="append",
        metavar=("X", "Y"),
        help="ignore this place; repeatable",
    )
    add(
        "--reverse-angles", action="store_true", help="smear real sources by reversing the rotation"
    )
    add("--checkpoint", metavar="DIR", help="keep finished trials here, and resume from them")
    add("--scheduler", metavar="ADDRESS", help="run trials on this Dask scheduler")


def _star(parser: ArgumentParser) -> None:
    parser.add_argument("--parallax", help="the star's, with its unit: 50.93mas")


def _photometry(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--age", help="with its unit: 20Myr")
    add("--age-err", nargs="+", metavar="AGE", help="one error, or younger and older: 3Myr 5Myr")
    add("--magnitude", type=float, help="the star's apparent one")
    add("--band", help="of that magnitude, such as Lp (the observation's)")
    add("--grid", default="ames-cond", help="an evolutionary model's name or file (ames-cond)")


def _mass(parser: ArgumentParser) -> None:
    parser.add_argument("--mass", help="the star's, with its unit: 1.75Msun")
    parser.add_argument("--mass-err", metavar="MASS", help="its error (a tenth)")


def _place(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--coordinates", type=float, nargs=2, metavar=("RA", "DEC"), help="the star's, in degrees")
    add("--proper-motion", type=float, nargs=2, metavar=("EAST", "NORTH"), help="in mas a year")


def _epochs(parser: ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="each epoch's saved search, or table"
    )
    parser.add_argument("--epochs", nargs="+", metavar="DATE", help="of the files (their own)")


def _axes(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--semi-major-axes", type=float, nargs=2, metavar="AU", help="least and greatest"
    )
