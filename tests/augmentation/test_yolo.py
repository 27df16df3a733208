"""The manual's recipe for Ultralytics trains a model. It runs in a process of its own, offline."""

import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

COLOUR = (200, 120, 40)
OFFLINE = {"NO_ALBUMENTATIONS_UPDATE": "1", "YOLO_OFFLINE": "1", "YOLO_AUTOINSTALL": "0"}


@pytest.mark.slow
@pytest.mark.skipif(not importlib.util.find_spec("ultralytics"), reason="needs ultralytics")
def test_yolo_trains_on_nights_with_the_right_colours(tmp_path):
    for folder in ("images", "labels", "Ultralytics"):
        (tmp_path / folder).mkdir()
    for index in range(2):
        Image.new("RGB", (64, 64), COLOUR).save(tmp_path / f"images/{index}.png")
        (tmp_path / f"labels/{index}.txt").write_text("0 0.5 0.5 0.6 0.6")
    (tmp_path / "data.yaml").write_text(f"path: {tmp_path}\ntrain: images\nval: images\nnc: 1")
    (tmp_path / "Ultralytics/Arial.ttf").touch()  # It would be downloaded, and is never drawn.
    paths = {"YOLO_CONFIG_DIR": str(tmp_path), "PYTHONPATH": str(Path(__file__).parents[2])}
    command = [sys.executable, "-m", __name__]
    subprocess.run(command, cwd=tmp_path, env=os.environ | OFFLINE | paths, check=True)

    seen = np.load(tmp_path / "seen.npz")
    # Two stops down, with red one up and blue one down. The wrong order would halve the red.
    assert np.median(seen["images"], (0, 2, 3)) * 255 == pytest.approx([146, 60, 9], abs=4)
    assert np.isfinite(seen["after"]).all()
    assert not np.array_equal(seen["before"], seen["after"])
    assert "lowlight_torch.albumentations.RandomNight" in (tmp_path / "run/args.yaml").read_text()


def refuse_the_network(event, _):
    if event in ("socket.connect", "socket.getaddrinfo", "socket.gethostbyname", "socket.sendto"):
        print(f"stopped at {event}", file=sys.stderr, flush=True)
        os._exit(1)


def train():
    sys.addaudithook(refuse_the_network)
    from ultralytics import YOLO, settings

    import lowlight_torch as ll

    settings.update({name: False for name, value in settings.items() if value is True})
    seen = {}

    def weights(trainer):
        return trainer.model.model[-1].cv3[0][-1].bias.detach().numpy().copy()

    def watch(trainer):
        def keep(_, inputs):
            seen.setdefault("images", inputs[0].numpy().copy())

        seen["before"] = weights(trainer)
        trainer.model.model[0].register_forward_pre_hook(keep)

    def finish(trainer):
        np.savez("seen.npz", **seen, after=weights(trainer))

    plain = {"unevenness": 0, "lamps": 0, "saturation": 1, "contrast": 1, "crush": 0}
    night = ll.albumentations.RandomNight(stops=2, warmth=1, p=1, channel_order="bgr", **plain)
    model = YOLO("yolo11n.yaml")
    model.add_callback("on_train_start", watch)
    model.add_callback("on_train_batch_end", finish)
    still = dict.fromkeys(("hsv_h", "hsv_s", "hsv_v", "mosaic", "scale", "translate"), 0)
    small = {"epochs": 1, "imgsz": 64, "batch": 2, "nbs": 2, "workers": 0, "device": "cpu"}
    quiet = dict.fromkeys(("pretrained", "amp", "plots", "val"), False) | {"warmup_epochs": 0}
    place = {"project": str(Path.cwd()), "name": "run"}
    model.train(data="data.yaml", augmentations=[night], **still, **small, **quiet, **place)


if __name__ == "__main__":
    train()
