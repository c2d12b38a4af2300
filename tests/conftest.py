from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

import lqinfer as lq

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    """The matrices are small, and test workers already fill the cores."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("the public data sets are not in ../shared/data")
    return SHARED


@pytest.fixture(scope="session")
def system():
    return lq.benchmark_system()


@pytest.fixture(scope="session")
def fitted(system):
    """Shared between tests, so not to be changed."""
    est = lq.BootstrapPGEstimator(lq.ExactOracle(system.cost), random_state=0)
    return est.fit(system.sample(50, random_state=1))
