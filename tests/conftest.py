import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of real photos and reference results."""
    folder = os.environ.get("LOWLIGHT_DATA")
    if not folder:
        pytest.skip("needs real photos: set LOWLIGHT_DATA to their folder")
    return Path(folder)
