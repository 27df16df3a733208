"""The table of methods. It imports no torch, so that the command can answer `--help` at once."""

from importlib import import_module
from typing import TYPE_CHECKING, Literal, NamedTuple

if TYPE_CHECKING:
    from lowlight_torch._contract.module import Method


class Entry(NamedTuple):
    """One method: `name` is that of its function, and of its file under `methods/`."""

    name: str
    class_name: str
    takes: Literal["image", "pair", "bracket"]

    def load(self) -> "type[Method]":
        """Import the method's module class."""
        return getattr(import_module(f"lowlight_torch.methods.{self.name}"), self.class_name)


METHODS = {
    entry.name: entry
    for entry in (
        Entry("auto_enhance", "AutoEnhance", "image"),
        Entry("bimef", "BIMEF", "image"),
        Entry("illumination_fusion", "IlluminationFusion", "image"),
        Entry("virtual_exposure", "VirtualExposure", "image"),
        Entry("brightening", "Brightening", "image"),
        Entry("oagc", "OAGC", "image"),
        Entry("lime", "LIME", "image"),
        Entry("two_exposure_fusion", "TwoExposureFusion", "pair"),
        Entry("mertens_fusion", "MertensFusion", "bracket"),
        Entry("lab_fusion", "LabFusion", "bracket"),
        Entry("edge_aware_fusion", "EdgeAwareFusion", "bracket"),
    )
}
# These give a bracket back, and go in front of a fusion.
BRACKET_LAYERS = (Entry("align", "Align", "bracket"), Entry("deghost", "Deghost", "bracket"))
BURST_MERGE = Entry("burst_merge", "BurstMerge", "bracket")
SINGLE_IMAGE_METHODS = tuple(name for name, entry in METHODS.items() if entry.takes == "image")
