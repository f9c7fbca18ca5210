import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    """The matrices here are small, and threads only slow them down."""
    with threadpool_limits(1):
        yield


@pytest.fixture
def statecrime():
    from statsmodels.datasets import statecrime

    return statecrime.load_pandas().data


@pytest.fixture
def grunfeld():
    from statsmodels.datasets import grunfeld

    return grunfeld.load_pandas().data


@pytest.fixture
def stackloss():
    from statsmodels.datasets import stackloss

    return stackloss.load_pandas().data.head(12)
