import pytest
from skies import real_sky


@pytest.fixture(autouse=True)
def _needs_data(real_data):
    pass


@pytest.fixture
def planet():
    return real_sky("beta Pic").night


@pytest.fixture
def bare():
    return real_sky("empty beta Pic").night
