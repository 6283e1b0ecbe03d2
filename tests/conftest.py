import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The reference data that may lie beside a checkout. It belongs to its authors."""
    if not SHARED.is_dir():
        pytest.skip("the reference data in ../shared is not part of a clone")
    return SHARED


@pytest.fixture
def x64():
    """Float64 for one test. The others run without it, as a user's program does."""
    with jax.enable_x64():
        yield


@pytest.fixture
def compilations():
    """It grows by one for each program that XLA is asked for."""
    found = []

    def listen(event, seconds, **_):
        if "backend_compile" in event:
            found.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield found
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True, scope="session")
def shared_compilations(tmp_path_factory):
    """Compiling takes most of the time, so the workers of one run share what they compile."""
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR") or tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ and isinstance(folder, Path):
        folder = folder.parent
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    import scipy.linalg  # noqa: F401  (loads the library whose threads are limited)

    with threadpool_limits(1):
        yield
