import warnings

import pytest


@pytest.fixture
def real_cupy():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pytest.importorskip("cupy")
