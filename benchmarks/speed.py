"""Time and memory, beside VIP's fmmf in the same run. Run it on an otherwise idle machine.

Times are whole calls, validation included, with kernels already compiled; quick ones are the
best of three. Each section has a process of its own, so that its peak memory is its own.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

import vip_rsm
from vip_rsm import KLIPFM, LOCIFM
from vip_rsm.core.geometry import ring_mask


def seconds(work, repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def report(what: str, figure: str, target: str = "") -> None:
    print(f"{what:58}{figure:>26}   {target}", flush=True)


def peak_gigabytes() -> float:
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    # On Linux, a new process's ru_maxrss starts from that of its parent.
    status = Path("/proc/self/status").read_text().split()
    return int(status[status.index("VmHWM:") + 1]) * 1024 / 1e9


def report_memory(what: str, target: str) -> None:
    report(f"{what}: peak memory", f"{peak_gigabytes():.2f} GB", target)


def ours(data, techniques, rings: range, repeats: int = 1, nproc: int = 1) -> float:
    run = partial(vip_rsm.rsm, *data.inputs, False, techniques=techniques, nproc=nproc)
    run(min_r=10, max_r=10)
    return seconds(partial(run, min_r=rings[0], max_r=rings[-1]), repeats)


def against_vip(
    what: str, data, technique, rings: range, vip_rings: list[int], target: int
) -> float:
    own = ours(data, technique, rings, 3 if len(data.cube) < 100 else 1)
    if technique.name == "klip-fm":
        report_memory(what, "under 1 GB" if len(data.cube) < 100 else "under 1.5 GB")

    from vip_hci.invprob import fmmf
    from vip_hci.preproc import frame_crop

    vip = partial(
        fmmf,
        data.cube,
        data.angle_list,
        frame_crop(data.psf, 19, verbose=False),
        data.fwhm,
        model=technique.name[:4].upper(),
        param={"ncomp": getattr(technique, "ncomp", 0), "tolerance": 1e-2, "delta_rot": 0.5},
        var="FR",
        imlib="opencv",
        verbose=False,
    )
    with one_thread():
        theirs = sum(seconds(partial(vip, min_r=ring, max_r=ring + 1)) for ring in vip_rings)
    theirs /= sum(ring_mask(data.cube.shape, range(ring, ring + 1)).sum() for ring in vip_rings)
    per_pixel = own / ring_mask(data.cube.shape, rings).sum()
    report(f"{what}: map", f"{own:.2f} s")
    report(f"{what}: per pixel, ours and VIP's", f"{per_pixel * 1e3:.3f} ms, {theirs * 1e3:.0f} ms")
    report(f"{what}: faster than VIP", f"{theirs / per_pixel:.0f} x", f"at least {target} x")
    return own


def one_thread():
    import cv2

    cv2.setNumThreads(1)
    return threadpool_limits(1)


def beta_pic() -> None:
    data, rings = vip_rsm.datasets.beta_pic(), range(6, 45)
    truncated = against_vip("β Pic, KLIP-FM", data, KLIPFM(10), rings, [12, 25, 38], 1500)
    against_vip("β Pic, LOCI-FM", data, LOCIFM(), rings, [12, 25, 38], 700)
    full = ours(data, KLIPFM(10, expansion="full"), rings, 3)
    report("β Pic: full over truncated expansion", f"{full / truncated:.2f} x", "at most 3 x")


def search() -> None:
    data = vip_rsm.datasets.simulate("sphere")
    options = {"min_r": 6, "max_r": 80, "nproc": 1}
    vip_rsm.auto_rsm(*data.inputs, False, min_r=10, max_r=10)
    with threadpool_limits(1):
        auto = seconds(lambda: vip_rsm.auto_rsm(*data.inputs, False, **options))
    report_memory("200 x 181 px, auto_rsm", "under 1.5 GB")
    figures = f"{auto:.1f} s, {ours(data, KLIPFM(20), range(6, 81)):.1f} s"
    report("200 x 181 px: auto_rsm, and one KLIP-FM map", figures, "no slower")

    from vip_hci.metrics import snrmap
    from vip_hci.psfsub import pca_annular

    data = vip_rsm.datasets.beta_pic()

    def vip() -> None:
        options = {"ncomp": 10, "delta_rot": 0.5, "asize": 5, "radius_int": 4, "imlib": "opencv"}
        frame = pca_annular(data.cube, data.angle_list, fwhm=data.fwhm, verbose=False, **options)
        snrmap(frame, data.fwhm, nproc=1, verbose=False)

    with one_thread():
        own = partial(vip_rsm.auto_rsm, *data.inputs, False, nproc=1)
        theirs, auto = np.min([(seconds(vip), seconds(own, 2)) for _ in range(2)], axis=0)
        default = ours(data, None, range(5, 48), 3)
    report("β Pic: VIP's annular PCA and S/N map", f"{theirs:.1f} s")
    report("β Pic: default map", f"{default:.1f} s", "no slower")
    report("β Pic: auto_rsm", f"{auto:.2f} s, {theirs / auto:.1f} x faster", "at least 20 x")


def fit() -> None:
    data = vip_rsm.datasets.beta_pic()
    measure = partial(vip_rsm.characterize, *data.inputs, xy=(58, 36))
    with one_thread():
        own, negfc = seconds(measure, 3), seconds(partial(measure, method="negfc"))
    report("β Pic b: the forward-model fit, and NEGFC's simplex", f"{own:.2f} s, {negfc:.1f} s")


def page() -> None:
    from vip_rsm.report.examination import examine

    night = vip_rsm.datasets.beta_pic().observation
    search = partial(vip_rsm.auto_rsm, night, verbose=False, nproc=1)
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        path = Path(folder) / "report.html"

        def write(result: vip_rsm.AutoResult) -> None:
            examine(result, [night], nproc=1)
            result.report(path, overwrite=True)

        first, *later = ((seconds(search), seconds(partial(write, search()))) for _ in range(5))
        (searching, writing), size = np.min(later, axis=0), path.stat().st_size / 1e6
    report("β Pic: the report", f"{writing:.2f} s, {size:.2f} MB", "under 3 s; 3 MB")
    report("β Pic: that over the search", f"{writing / searching:.1f} x", "at most 1 x")
    report("β Pic: a process's first report", f"{first[1]:.1f} s")


def repairs() -> None:
    from vip_rsm.data.cleaning.preparation import sequence_of

    data = vip_rsm.datasets.beta_pic()
    checking, whole = (
        seconds(lambda: sequence_of(*data.inputs), 5),
        ours(data, None, range(5, 48), 5),
    )
    report("β Pic: checks and repairs, in the default map", f"{checking / whole:.1%}", "under 10 %")


def roc() -> None:
    data = vip_rsm.datasets.beta_pic()
    whole = ours(data, KLIPFM(10), range(5, 48), 3)
    detector = vip_rsm.Detector("rsm", techniques=KLIPFM(10))
    options = {"detector": detector, "known": data.companions, "nproc": 1, "verbose": False}
    curve = seconds(lambda: vip_rsm.roc_curve(*data.inputs, **options))
    report(
        "KLIP-FM ROC curve of 160 injections",
        f"{curve / whole:.0f} maps, {curve:.0f} s",
        "at most 80 maps",
    )
    report_memory("ROC curve", "under 2 GB")


def full_size() -> None:
    data, rings, what = vip_rsm.datasets.simulate("sphere"), range(6, 81), "200 x 181 px, KLIP-FM"
    one = against_vip(what, data, KLIPFM(20), rings, [10], 2000)
    areas = [ring_mask(data.cube.shape, part).sum() for part in (rings, range(6, 26))]
    figures = f"{one / ours(data, KLIPFM(20), range(6, 26)):.1f} x"
    report(f"{what}: {areas[0] / areas[1]:.1f} times the area", figures, "at most 12 x")
    some = range(48, 54)
    ratio = ours(data, KLIPFM(20, expansion="full"), some) / ours(data, KLIPFM(20), some)
    report(f"{what}: full over truncated (rings 48 to 53)", f"{ratio:.1f} x", "at most 3 x")


def long() -> None:
    technique = KLIPFM(20, max_frames_lib=80)
    short, long = (
        ours(vip_rsm.datasets.simulate("sphere", n_frames=count), technique, range(6, 81))
        for count in (200, 2000)
    )
    figures = f"{long / short:.1f} x, {long:.0f} s"
    report("2,000 frames against 200, with libraries of 80", figures, "at most 11 x")
    report_memory("2,000 frames", "under 4 GB")


def two_cores() -> None:
    for data, technique, rings, repeats in (
        (vip_rsm.datasets.beta_pic(), KLIPFM(10), range(6, 45), 5),
        (vip_rsm.datasets.simulate("sphere"), KLIPFM(20), range(6, 81), 1),
    ):
        times = [[ours(data, technique, rings, nproc=n) for n in (1, 2)] for _ in range(repeats)]
        one, two = np.min(times, axis=0)
        report(
            f"{len(data.cube)} frames: two cores against one",
            f"{one / two:.2f} x",
            "at least 1.7 x",
        )


def start_up() -> None:
    def python(*words: str, **variables: str) -> None:
        subprocess.run(
            [sys.executable, *words], check=True, capture_output=True, env=os.environ | variables
        )

    report(
        "import vip_rsm", f"{seconds(lambda: python('-c', 'import vip_rsm'), 3):.2f} s", "under 1 s"
    )
    report(
        "vip-rsm --help",
        f"{seconds(lambda: python('-m', 'vip_rsm', '--help'), 3):.2f} s",
        "under 1 s",
    )
    script = "import vip_rsm; vip_rsm.auto_rsm(vip_rsm.datasets.beta_pic().observation, nproc=1)"
    paper = "import vip_rsm as v; v.rsm(v.datasets.beta_pic().observation, techniques='klip-fm')"
    times = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            search = partial(python, "-c", script, NUMBA_CACHE_DIR=folder)
            vip = partial(python, "-c", "import vip_hci.psfsub, vip_hci.metrics")
            klip = partial(python, "-c", paper, NUMBA_CACHE_DIR=folder)
            times.append([seconds(each) for each in (vip, search, search, klip, klip)])
    vip, *searches, first_map, later_map = np.min(times, axis=0)
    report("import of VIP's psfsub and metrics", f"{vip:.1f} s")
    for kernels, took, target in zip(("no", "its"), searches, (1.5, 0.7), strict=True):
        figures = f"{took:.1f} s, {took / vip:.2f} x"
        report(f"a process's search of β Pic, {kernels} cache", figures, f"at most {target} x")
    report("then its first KLIP-FM map, and a later one", f"{first_map:.1f} s, {later_map:.1f} s")


def stages() -> None:
    import cProfile
    import pstats

    names = {
        "library_modes": "eigenpairs",
        "fit_band": "rest of the subtraction",
        "draw": "drawing and derotating templates",
        "forward_templates": "spectra of the forward model",
        "derotate": "derotating residuals",
        "log_ratio": "likelihood",
        "ring_probability": "chain",
    }
    matrix = np.ones((2000, 2000), np.float32)
    with threadpool_limits(1):
        rate = 2 * 2000**3 / seconds(lambda: matrix @ matrix, 3) / 1e9
    report(
        f"float32 matrix product ({threadpool_info()[0].get('architecture')} kernels)",
        f"{rate:.0f} GFLOP/s",
    )

    for data, ncomp, rings in (
        (vip_rsm.datasets.beta_pic(), 10, range(6, 45)),
        (vip_rsm.datasets.simulate("sphere"), 20, range(6, 81)),
    ):
        ours(data, KLIPFM(ncomp), rings[:1])
        profile = cProfile.Profile()
        options = {"techniques": KLIPFM(ncomp), "min_r": rings[0], "max_r": rings[-1], "nproc": 1}
        profile.runcall(vip_rsm.rsm, *data.inputs, False, **options)
        spent = {
            key[2]: row[3]
            for key, row in pstats.Stats(profile).stats.items()
            if "vip_rsm" in key[0]
        }
        spent["fit_band"] -= spent["library_modes"]
        spent["forward_templates"] -= spent["draw"]
        for name, stage in names.items():
            report(f"{len(data.cube)} frames: {stage}", f"{spent[name] / spent['rsm']:.0%}")
        for name, flops in useful_flops(data, ncomp, rings).items():
            report(
                f"{len(data.cube)} frames: {names[name]}",
                f"{flops / spent[name] / 1e9:.0f} GFLOP/s",
            )


def useful_flops(data, ncomp: int, rings: range) -> dict[str, float]:
    """Count the leading terms: Householder's for eigenpairs, and the matrix products of spectra."""
    from vip_rsm.core.geometry import reference_libraries, rotation_threshold

    angles, eigen, spectra = data.angle_list, 0.0, 0.0
    for ring in rings:
        threshold = rotation_threshold(angles, ring, data.fwhm, 0.5)
        libraries = reference_libraries(angles, np.arange(len(angles)), threshold, 200)
        sizes = np.unique(libraries, axis=0).sum(axis=1)
        eigen += np.sum(4 / 3 * sizes**3 + 2 * ncomp * sizes**2)
        pixels = 2 * np.pi * (ring + 0.5)
        probes = 3 * pixels / data.fwhm + 8
        per_mode = len(angles) * (5 * probes + round(data.fwhm) * pixels) + probes * pixels
        spectra += 2 * len(angles) * (ncomp + 1) * per_mode
    return {"library_modes": eigen, "forward_templates": spectra}


SECTIONS = {
    f.__name__: f
    for f in (
        beta_pic,
        search,
        fit,
        page,
        repairs,
        roc,
        full_size,
        long,
        two_cores,
        start_up,
        stages,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("section", nargs="?", choices=SECTIONS, help="(all)")
    if section := parser.parse_args().section:
        SECTIONS[section]()
    else:
        for section in SECTIONS:
            subprocess.run([sys.executable, __file__, section], check=True)
