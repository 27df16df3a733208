"""Someone who only wants a layer never loads a library for files."""

import subprocess
import sys


def test_the_layers_import_no_library_for_files():
    program = """
import sys, torch, lowlight_torch as ll

def loaded():
    return {"PIL", "av", "imagecodecs", "pillow_heif", "tifffile"} & set(sys.modules)

[getattr(ll, name) for name in ll.__all__]
ll.augmentation, ll.functional, ll.metrics, ll.ops, ll.video
ll.AutoEnhance()(torch.rand(3, 8, 8))
assert not loaded(), loaded()
import torchvision.transforms.v2
theirs = loaded()
ll.transforms
assert loaded() == theirs, loaded()
"""
    subprocess.run([sys.executable, "-c", program], check=True)
