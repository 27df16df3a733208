import pytest

from lowlight_torch._catalog import METHODS
from tests.contract.subject import Subject


@pytest.fixture(params=METHODS)
def method(request):
    """Each method of the table in turn."""
    return Subject(request.param)
