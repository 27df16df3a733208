"""The layers that must run on a GPU, and the hard frames as each takes them."""

import torch

from lowlight_torch._catalog import BRACKET_LAYERS, BURST_MERGE, METHODS
from tests.brackets.scenes import bracket_of
from tests.contract.frames import hard_frames, resized
from tests.contract.subject import Subject

LAYERS = METHODS | {entry.name: entry for entry in (*BRACKET_LAYERS, BURST_MERGE)}


def pairs_of(size):
    """The hard frames, each before a shifted copy, and two frames of a noisy pan."""
    from tests.video.scenes import at_night, filmed  # It needs OpenCV, and `-m gpu` must not.

    frames = hard_frames(size)
    pairs = [torch.stack([x, x.roll(1, -1)]) for x in frames.values()]
    return [*frames, "panning"], torch.stack([*pairs, at_night(filmed("coffee", 2, 2.7, size))])


def frames_for(name, size):
    """The frames' names, and a call's arguments. Bracket layers also get something to mend."""
    if name == "burst_merge":
        names, pairs = pairs_of(size)
        return names, (pairs,)
    frames = hard_frames(size)
    images = torch.stack(list(frames.values()))
    if name in METHODS:
        return list(frames), Subject(name).arguments(images)
    (brackets,) = Subject("mertens_fusion").arguments(images)
    still = torch.stack([resized(x, size) for x in bracket_of()])
    shaken = torch.stack([x.roll(n, -1) for n, x in enumerate(still)])
    haunted = still.clone()
    haunted[0, :, : size[0] // 2, : size[1] // 3] = 0.9
    return [*frames, "shaken", "haunted"], (torch.cat([brackets, shaken[None], haunted[None]]),)
