"""The command line's grammar. Values are checked where they are used, as in Python."""

from argparse import ArgumentParser
from collections.abc import Callable
from pathlib import Path

from .. import __version__

_DETECTORS = ("rsm", "snr", "fmmf", "auto")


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
        for add in groups:
            add(made)
        return made

    detect = command(
        "detect", "compute the RSM map and list its candidates", _inputs, _outputs, _map
    )
    detect.add_argument("--threshold", type=float, help="least map value of a candidate")
    detect.add_argument("--settings", metavar="FITS", help="repeat the settings of a saved map")
    auto = detect.add_argument_group("the whitened search")
    auto.add_argument("--auto", action="store_true", help="the deepest map, with detection limits")
    auto.add_argument(
        "--disk", action="store_true", help="also image extended light; implies --auto"
    )
    auto.add_argument("--ring", action="store_true", help="also fit a ring to it; implies --disk")
    auto.add_argument("--budget", type=float, help="accepted, and without effect")
    auto.add_argument("--seed", type=int, help="accepted, and without effect")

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

    groups = _inputs, _outputs, _map, _known, _campaign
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

    survey = command(
        "survey", "search, measure and set limits for many targets", _outputs, _spectrum
    )
    add = survey.add_argument
    add("targets", metavar="TARGETS", help="a CSV or ECSV table, or a folder of folders")
    add("--min-r", type=int, help="first ring, unless the table gives one; so too the next three")
    add("--max-r", type=int, help="last ring")
    add("--instrument", metavar="NAME", help="the reader of the folders (recognised)")
    add("--pixel-scale", type=float, metavar="ARCSEC", help="in place of the files' own")
    add("--nproc", type=int, help="local processes (one per core)")
    add("--scheduler", metavar="ADDRESS", help="run the targets on this Dask scheduler")

    command("techniques", "list the installed techniques, characterisation methods and readers")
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
