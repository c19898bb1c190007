import gc
import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

import vip_rsm
from vip_rsm.data.cleaning.preparation import sequence_of

from . import nights
from .helpers import COMPANION

settings.register_profile("seeded", derandomize=True, deadline=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("VIP_RSM_DATA") or Path(__file__).parents[2] / "shared" / "data")
    if not (folder / "betapic").is_dir():
        reason = f"no real data in {folder}; set VIP_RSM_DATA to the folder that holds betapic/"
        pytest.fail(reason) if os.environ.get("VIP_RSM_REQUIRE_DATA") else pytest.skip(reason)
    return folder


@pytest.fixture(scope="session")
def beta_pic(real_data):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("VIP_RSM_DATA", str(real_data))
        return frozen(vip_rsm.datasets.beta_pic())


@pytest.fixture(scope="session")
def small():
    """A quick sequence with a clear companion."""
    return frozen(vip_rsm.datasets.simulate(size=51, n_frames=24, companions=[COMPANION]))


@pytest.fixture(scope="session")
def empty():
    """The same noise without the companion."""
    return frozen(vip_rsm.datasets.simulate(size=51, n_frames=24))


@pytest.fixture(scope="session")
def sequence(empty):
    return sequence_of(*empty.inputs)


@pytest.fixture(scope="session")
def result(small):
    options = {"techniques": ["klip", "klip-fm"], "pixel_scale": 0.027, "star_flux": 1e6}
    return vip_rsm.rsm(*small.inputs, False, full_output=True, **options)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def register():
    """Register an object as a plugin for one test."""
    manager, added = vip_rsm.plugin_manager(), []
    yield lambda plugin, name: added.append(manager.register(plugin, name))
    for name in added:
        manager.unregister(name=name)


def frozen(data):
    """Make any write to a caller's array fail, in every test."""
    for array in data.inputs[:3]:
        array.flags.writeable = False
    return data


@pytest.fixture(scope="session")
def sky(beta_pic):
    """Real speckles without a source."""
    return nights.planet_free(beta_pic)


@pytest.fixture(scope="session", params=["real", "simulated"])
def night(request):
    return request.getfixturevalue("sky") if request.param == "real" else nights.simulated()


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    starts = tuple(Path(__file__).with_name("quick.txt").read_text().split())
    for item in items:
        if item.nodeid.startswith(starts):
            item.add_marker(pytest.mark.quick)


def pytest_collection_finish():
    gc.freeze()  # else each full collection walks all that the tests have imported
