import os
import shutil

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import QTable

import vip_rsm
from vip_rsm import RSMWarning, survey
from vip_rsm.api.surveys.names import folder_names
from vip_rsm.api.surveys.targets import read_targets
from vip_rsm.cli import main

from ..instruments.folders import write

NAME = '=cmd|"<b>/../x'


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("archive")
    for seed, name in enumerate(("planet", "empty", "broken")):
        data = vip_rsm.datasets.simulate(
            size=41, n_frames=12, seed=seed, companions=[(12, 90, 3000)] * (not seed)
        )
        write(
            folder / name,
            cube=data.cube,
            angles=data.angle_list[: 11 if seed == 2 else 12],
            psf=data.psf,
        )
    rows = [
        "Name;Path;Pixel scale;FWHM",
        '"' + NAME.replace('"', '""') + '";planet;0,027;4,8',
        "007;empty;0,027",
        "bad;broken;",
    ]
    (folder / "targets.csv").write_text("\r\n".join(rows), "utf-8-sig")
    return folder


def run(archive, output, **options):
    with pytest.warns(RSMWarning, match="target 'bad' failed: angle_list has 11 angles"):
        return survey(archive / "targets.csv", output, verbose=False, **{"nproc": 1} | options)


@pytest.fixture(scope="module")
def serial(archive, tmp_path_factory):
    output = tmp_path_factory.mktemp("serial") / "out"
    return output, run(archive, output)


def test_one_bad_target_stops_no_other(serial):
    output, targets = serial
    assert list(targets["status"]) == ["done", "done", "failed"] and targets["name"][0] == NAME
    assert [path.name for path in output.parent.iterdir()] == ["out"]
    best = QTable.read(output / "candidates.ecsv")[0]
    assert best["name"] == "'" + NAME and abs(best["flux"] - 3000) < 3 * best["flux_err"] < 900
    assert best["survey_false_alarm_probability"] == pytest.approx(
        2 * best["false_alarm_probability"], rel=1e-3
    )
    limits, own = (QTable.read(folder / "limits.ecsv") for folder in (output, output / "007"))
    np.testing.assert_array_equal(limits[limits["name"] == "007"]["separation"], own["separation"])
    index = (output / "index.html").read_text()
    assert index.index("=cmd|&#34;&lt;b&gt;") < index.index(">007<") < index.index("11 angles")


@pytest.mark.filterwarnings("default::vip_rsm.RSMWarning")
def test_dask_gives_the_serial_result(archive, serial, client, tmp_path, capsys):
    assert (
        main(
            [
                "survey",
                str(archive / "targets.csv"),
                "-o",
                str(tmp_path),
                "-q",
                "--scheduler",
                client.scheduler.address,
            ]
        )
        == 1
    )
    assert "'bad' failed" in capsys.readouterr().err
    for name in ("candidates.ecsv", "limits.ecsv"):
        far, here = (QTable.read(folder / name) for folder in (tmp_path, serial[0]))
        np.testing.assert_allclose(far["flux"], here["flux"], rtol=1e-6)


def test_only_what_changed_or_was_cut_short_is_redone(archive, serial, tmp_path):
    output = shutil.copytree(serial[0], tmp_path / "out")

    def statuses(**options):
        return list(run(archive, output, **options)["status"][:2])

    assert statuses() == ["kept", "kept"]
    (output / "007/target.json").rename(output / "007/.partial-killed.json")
    assert statuses() == ["kept", "done"] and not list(output.glob("007/.partial*"))
    cube = archive / "empty/cube.fits"
    os.utime(cube, ns=(0, cube.stat().st_mtime_ns + 10**9))
    assert statuses() == ["kept", "done"]
    assert statuses(max_r=10) == ["done", "done"]


def test_a_folder_of_folders_on_local_processes(archive, tmp_path):
    for name in ("planet", "empty"):
        shutil.copytree(archive / name, tmp_path / name)
    fits.writeto(path := tmp_path / "planet/angles.fits", -fits.getdata(path), overwrite=True)
    (tmp_path / "out").mkdir()
    (tmp_path / "out/index.html").write_text("mine")
    with pytest.raises(FileExistsError, match=r"index\.html exists"):
        survey(tmp_path, tmp_path / "out")
    with pytest.warns(
        RSMWarning, match=r"'planet': A strong source .* only with the angles negated"
    ):
        targets = survey(tmp_path, tmp_path / "out", nproc=2, overwrite=True, verbose=False)
    assert list(targets["folder"]) == ["empty", "planet"] and set(targets["status"]) == {"done"}


def test_names_neither_escape_nor_collide():
    names = [
        "a",
        "A",
        "a",
        "a.",
        "..",
        "/etc",
        "C:\\x",
        "NUL",
        "index.html",
        "é",
        "e\u0301",
        "-x",
        "",
        "x" * 300,
        "a\0\n",
    ]
    folders = folder_names(names, ["index.html"])
    assert len({each.casefold() for each in folders}) == len(names) and folders[0] == "a"
    assert all(
        each[0] not in ".-=" and len(each) < 80 and not set(each) & set("/\\:\0\n")
        for each in folders
    )
    assert not {"NUL", "index.html"} & set(folders)


@pytest.mark.parametrize(
    "text",
    [
        "name,path,fwhm\nβ 1,a b,4.5\n",
        "sep=;\r\nName ; Path ; FWHM;;\r\n;;\r\nβ 1;a b;4,5;;\r\n",
        'My targets\n\n# name\tpath\tfwhm\n# none yet\n"β 1"\t"a b"\t4.5\n',
        ",target,cube,fwhm\r0,β 1,a b,4.5\r",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_tables_as_spreadsheets_save_them(tmp_path, text, encoding):
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    (target,) = read_targets(tmp_path / "t.csv", {}, tmp_path)
    assert (target.name, target.settings()) == (
        "β 1",
        {"path": str(tmp_path / "a b"), "fwhm": 4.5, "negate_angles": False},
    )


def test_names_in_an_unknown_encoding_are_refused(tmp_path):
    (tmp_path / "t.csv").write_bytes("name,path\nBételgeuse,a".encode("cp1252"))
    with pytest.raises(ValueError, match="save it as UTF-8"):
        read_targets(tmp_path / "t.csv", {}, tmp_path)


def test_tables_with_units_and_with_faults(tmp_path):
    QTable({"path": ["a"], "pixel_scale": [27] * units.mas}).write(tmp_path / "t.ecsv")
    assert read_targets(tmp_path / "t.ecsv", {}, tmp_path)[0].settings()[
        "pixel_scale"
    ] == pytest.approx(0.027)
    for text, message in (
        ("name,file\na,b", "no header with a column 'path'"),
        ("name,path\nHD 1, A,b", "more cells than the header"),
        ('path,star_flux\na,"764,939"', "no separator of thousands"),
        ("name,path\n", "holds no target"),
    ):
        (tmp_path / "t.csv").write_text(text)
        with pytest.raises(ValueError, match=message):
            read_targets(tmp_path / "t.csv", {}, tmp_path)[0].settings()
