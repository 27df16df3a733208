"""Transforms pickled with release 0.1.0 name their samplers by this path."""

from lowlight_torch._augment.samplers import EnhanceSampler, LowLightSampler

__all__ = ["EnhanceSampler", "LowLightSampler"]
