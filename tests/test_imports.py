import subprocess
import sys

import pytest


@pytest.mark.parametrize("name", ["augmentation", "functional", "io", "metrics", "ops", "BIMEF"])
def test_each_part_imports_first_and_without_torchvision(name):
    program = f"import sys, lowlight_torch as ll; ll.{name}; print('torchvision' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "False"
