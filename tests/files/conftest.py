import numpy as np
import pytest

from hsbl_jax.files import load_study
from hsbl_jax.structure.shear import shear_building

SHEAR = """
[model]
storey_masses = [2, 2, 1]
storey_stiffnesses = [3000, 2000, 1000]
"""
SENSORS = "[sensors]\nfloor1 = 1\nfloor2 = 2\nroof = 3\n"


@pytest.fixture(scope="session")
def building():
    return shear_building([2, 2, 1], [3000, 2000, 1000])


@pytest.fixture(scope="session")
def scratch(tmp_path_factory):
    """A folder that the examples of a property test write over."""
    return tmp_path_factory.mktemp("scratch")


@pytest.fixture
def study(tmp_path):
    """Load a study from its text and its other files, each given as text, bytes or a matrix."""

    def load(text, files=None):
        for name, content in {"study.toml": text, **(files or {})}.items():
            path = tmp_path / name
            path.parent.mkdir(exist_ok=True)
            if isinstance(content, np.ndarray):
                np.savetxt(path, content, delimiter=",")
            else:
                path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_study(tmp_path / "study.toml")

    return load
