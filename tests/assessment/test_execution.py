"""Every way of running a campaign gives the serial result, and none loses finished work."""

import json
import multiprocessing
import os
import shutil
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, wait
from functools import partial
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
from astropy.table import QTable

import vip_rsm
from vip_rsm.assessment import campaign
from vip_rsm.assessment.checkpoint import describe
from vip_rsm.cli import main
from vip_rsm.core import execution

from ..helpers import write_inputs
from ..nights import heard

PLAN = {"radii": [15], "fluxes": [100, 300], "azimuths": 4, "verbose": False}


def trials(data, **options):
    return vip_rsm.roc_curve(
        *data.inputs, **{"detector": "fmmf"} | PLAN | options
    ).trials.as_array()


@pytest.fixture(scope="module")
def serial(empty):
    return trials(empty, nproc=1)


@pytest.mark.parametrize(
    "pool",
    [
        ThreadPoolExecutor,
        partial(ProcessPoolExecutor, mp_context=multiprocessing.get_context("spawn")),
    ],
)
def test_standard_executors(empty, serial, pool):
    with pool(2) as executor:
        np.testing.assert_array_equal(trials(empty, executor=executor), serial)


def test_local_processes_take_a_closure(empty, monkeypatch, tmp_path):
    def detector(cube, *_):
        (tmp_path / str(os.getpid())).touch()
        return cube.std(axis=0)

    expected = trials(empty, detector=detector, nproc=1)
    monkeypatch.setattr(execution, "WORTH_PROCESSES", 0)
    np.testing.assert_array_equal(trials(empty, detector=detector, nproc=2), expected)
    assert len(list(tmp_path.iterdir())) > 1


def test_dask_gives_the_serial_result(empty, serial, client, tmp_path):
    np.testing.assert_array_equal(trials(empty, executor=client.get_executor()), serial)
    words = [
        "compare",
        *write_inputs(empty, tmp_path),
        "-q",
        "--detectors",
        "fmmf",
        *("--azimuths", "2", "--radii", "8", "15", "--max-r", "17"),
    ]
    assert main([*words, "-o", str(tmp_path / "a"), "--scheduler", client.scheduler.address]) == 0
    assert main([*words, "-o", str(tmp_path / "b"), "--nproc", "1"]) == 0
    far, here = (QTable.read(tmp_path / name / "compare.ecsv") for name in "ab")
    np.testing.assert_array_equal(far.as_array(), here.as_array())


def test_interrupted_campaign_resumes_without_redoing_trials(empty, tmp_path):
    calls = []

    def detector(cube, *_):
        calls.append(1)
        if len(calls) == 6:
            raise KeyboardInterrupt
        return cube.std(axis=0)

    with pytest.raises(KeyboardInterrupt):
        trials(empty, detector=detector, nproc=1, checkpoint=tmp_path)
    resumed = trials(empty, detector=detector, nproc=1, checkpoint=tmp_path)
    assert len(calls) == 8 + 1
    next(tmp_path.glob("trial-*")).write_text("{")
    np.testing.assert_array_equal(
        trials(empty, detector=detector, nproc=1, checkpoint=tmp_path), resumed
    )
    assert len(calls) == 8 + 2
    np.testing.assert_array_equal(trials(empty, detector=detector, nproc=1), resumed)


def test_checkpoint_of_other_data_or_settings_is_refused(empty, small, tmp_path):
    trials(empty, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="differs in data"):
        trials(small, checkpoint=tmp_path)
    for change in (
        {"detector": vip_rsm.Detector("fmmf", crop=7)},
        {"fluxes": [100]},
        {"reverse_angles": True},
        {"mask": [(5, 25)]},
    ):
        with pytest.raises(ValueError, match="other data or settings"):
            trials(empty, checkpoint=tmp_path, **change)


def test_callables_are_told_apart_by_code_and_values():
    def closure(k):
        return lambda *inputs: vip_rsm.rsm(*inputs, techniques=k)

    makers = [
        lambda: closure(vip_rsm.KLIP(2)),
        lambda: closure(vip_rsm.KLIP(3)),
        lambda: closure([vip_rsm.KLIP(2)]),
        lambda: closure([vip_rsm.KLIP(3)]),
        lambda: partial(vip_rsm.rsm, techniques=["pca"]),
        lambda: partial(vip_rsm.rsm, techniques=["nmf"]),
        lambda: lambda cube: cube[0],
        lambda: lambda cube: cube[1],
    ]
    assert [describe(make()) for make in makers] == [describe(make()) for make in makers]
    assert len({describe(make()) for make in makers}) == len(makers)


def stored_campaign(folder):
    """The call that made tests/data/format1/checkpoint."""
    cube = np.arange(6 * 21 * 21).reshape(6, 21, 21) ** 2 % 101 + 1
    plan = {"detector": "fmmf", "radii": [5], "fluxes": [900], "azimuths": 2, "verbose": False}
    with heard():  # it has no PSF, and its noise passes for frames that jump
        return vip_rsm.roc_curve(cube, np.arange(6) * 20, None, 3, checkpoint=folder, **plan)


def test_checkpoint_of_format_1_resumes(tmp_path, monkeypatch):
    folder = shutil.copytree(
        Path(__file__).parents[1] / "data/format1/checkpoint", tmp_path / "old"
    )
    monkeypatch.setattr(execution, "_on_one_thread", None)  # nothing may need to run
    assert stored_campaign(folder).summary["tpr_at_no_fp"][0] == 1


def as_earlier(folder, **changes):
    """Make a checkpoint look as if another release had written it."""
    path = folder / "campaign.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"algorithms": 1} | changes))


def test_an_unfinished_checkpoint_of_an_earlier_release_is_not_added_to(empty, tmp_path):
    trials(empty, checkpoint=tmp_path)
    as_earlier(tmp_path)
    next(tmp_path.glob("trial-*")).unlink()
    files = sorted(tmp_path.iterdir())
    with pytest.raises(ValueError, match=r"earlier release.*start afresh in a new folder"):
        trials(empty, checkpoint=tmp_path)
    assert sorted(tmp_path.iterdir()) == files


def test_an_earlier_checkpoint_of_other_data_is_refused(empty, small, tmp_path):
    trials(empty, checkpoint=tmp_path)
    as_earlier(tmp_path)
    with pytest.raises(ValueError, match="differs in data"):
        trials(small, checkpoint=tmp_path)


@pytest.mark.filterwarnings("ignore:rejected")
@pytest.mark.parametrize("function", [vip_rsm.roc_curve, vip_rsm.contrast_curve])
def test_a_finished_one_gives_its_table_though_frames_and_first_guesses_now_differ(
    tmp_path, monkeypatch, function
):
    data = vip_rsm.datasets.simulate(size=41, n_frames=12)
    data.cube[3, 8:13, 30:35] += 3000  # a flash, which releases have treated differently
    plan = {"detector": "fmmf", "radii": [10], "azimuths": 2, "verbose": False, "nproc": 1}
    run = partial(function, data.observation, checkpoint=tmp_path, **plan)
    before = run()
    as_earlier(tmp_path, data="0" * 64)
    monkeypatch.setattr(campaign.Campaign, "typical_limit", lambda *_: 77.0)
    monkeypatch.setattr(execution, "_on_one_thread", None)  # nothing may need to run
    with pytest.warns(vip_rsm.RSMWarning, match="cannot be checked against cube"):
        after = run()
    np.testing.assert_array_equal(*(getattr(each, "trials", each) for each in (before, after)))


def test_dask_is_sent_the_cube_once_and_all_trials_at_once(empty, client, monkeypatch):
    sizes, waits, submit = [], [], client.submit

    def counted(*arguments, **options):
        sizes.append(
            len(cloudpickle.dumps([each for each in arguments if not hasattr(each, "key")]))
        )
        return submit(*arguments, **options)

    monkeypatch.setattr(client, "submit", counted)
    monkeypatch.setattr(
        execution, "wait", lambda fs, **how: waits.append(len(fs)) or wait(fs, **how)
    )
    trials(empty, executor=client.get_executor(), nproc=1, azimuths=12)
    assert sum(size > empty.cube.nbytes for size in sizes) == 1 and waits[0] == 24


def test_dask_survives_a_killed_worker(empty, client, tmp_path):
    fuse = tmp_path / "fuse"

    def detector(cube, *_):
        try:
            fuse.unlink()
        except FileNotFoundError:
            return cube.std(axis=0)
        os.kill(os.getpid(), signal.SIGKILL)

    expected = trials(empty, detector=detector, nproc=1)
    fuse.touch()
    np.testing.assert_array_equal(
        trials(empty, detector=detector, executor=client.get_executor()), expected
    )
    assert not fuse.exists()
