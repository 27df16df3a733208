"""Video on a card."""

import pytest
import torch
from torch.testing import assert_close

from lowlight_torch.video import VideoEnhancer
from tests.scenes import scene


def noisy_pan():
    wide, generator = scene(3, 48, 80) / 3, torch.Generator().manual_seed(0)
    frames = torch.stack([wide[..., shift : shift + 64] for shift in range(12)])
    return (frames + 0.01 * torch.randn(frames.shape, generator=generator)).clamp(0, 1)


@pytest.mark.gpu
@torch.no_grad()
def test_a_cuda_graph_replays_the_step():
    step, clip = VideoEnhancer().stateless().cuda(), noisy_pan().cuda()
    frame, state, graph = clip[0].clone(), step.initial_state(clip[0]), torch.cuda.CUDAGraph()
    step(frame, state)
    torch.cuda.synchronize()
    with torch.cuda.graph(graph):
        result, after = step(frame, state)
        for held, new in zip(state, after, strict=True):
            held.copy_(new)
    for given, expected in zip(clip, VideoEnhancer()(clip), strict=True):
        frame.copy_(given)
        graph.replay()
        assert_close(result, expected, atol=1 / 255, rtol=0)
