import shutil

import pytest

needs_ccx = pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX's ccx is not on the PATH")


def mac(first, second):
    """Of each pair of rows."""
    return (first * second).sum(1) ** 2 / ((first**2).sum(1) * (second**2).sum(1))
