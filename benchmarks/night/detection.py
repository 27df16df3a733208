"""Scoring a COCO detector on whole photos of ExDark."""

import contextlib
import io
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor
from torchvision.transforms.functional import normalize, resize

import lowlight_torch as ll
from benchmarks.night.exdark import Box

COCO_IDS = {
    **{"person": 1, "bicycle": 2, "car": 3, "motorbike": 4, "bus": 6, "boat": 9},
    **{"cat": 17, "dog": 18, "bottle": 44, "cup": 47, "chair": 62, "table": 67},
}
SHORT_SIDE, LONG_SIDE = 480, 800
_MEAN, _STD = [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]

# One row for each guess: centre and size as shares of the photo, COCO's class, and the score.
Guesses = list[Tensor]


@torch.no_grad()
def detect(front_end: Callable[[Tensor], Tensor], paths: list[Path]) -> Guesses:
    """DETR's guesses. The front end sees each photo at its own size, as it would in a camera."""
    from transformers import DetrForObjectDetection

    detector = DetrForObjectDetection.from_pretrained("facebook/detr-resnet-50").eval()
    guesses = []
    for path in paths:
        photo = ll.io.read_image(path, keep_orientation=True).expand(3, -1, -1)
        photo = resize(front_end(photo), [SHORT_SIDE], max_size=LONG_SIDE) / 255
        output = detector(normalize(photo, _MEAN, _STD)[None])
        scores, classes = output.logits[0].softmax(-1)[:, :-1].max(-1)
        guesses.append(torch.column_stack([output.pred_boxes[0], classes, scores]))
    return guesses


def mean_average_precision(guesses: Guesses, truth: list[list[Box]]) -> tuple[float, float]:
    """COCO's mAP, and the same at an overlap of 0.5, in points. Neither depends on the scale."""
    from pycocotools.coco import COCO
    from pycocotools.cocoeval import COCOeval

    def entry(photo: int, label: int, x: float, y: float, width: float, height: float) -> dict:
        box = [x - width / 2, y - height / 2, width, height]
        return {"image_id": photo, "category_id": label, "bbox": box, "area": width * height}

    labelled = [
        entry(n, COCO_IDS[box.name], *box[1:]) for n, own in enumerate(truth) for box in own
    ]
    found = [
        entry(photo, int(label), *box) | {"score": score}
        for photo, rows in enumerate(guesses)
        for *box, label, score in rows.tolist()
    ]
    with contextlib.redirect_stdout(io.StringIO()):
        labels = COCO()
        labels.dataset = {
            "info": {},
            "images": [{"id": photo} for photo in range(len(truth))],
            "categories": [{"id": label} for label in COCO_IDS.values()],
            "annotations": [x | {"id": n, "iscrowd": 0} for n, x in enumerate(labelled, 1)],
        }
        labels.createIndex()
        evaluation = COCOeval(labels, labels.loadRes(found), "bbox")
        evaluation.evaluate()
        evaluation.accumulate()
        evaluation.summarize()
    return 100 * evaluation.stats[0], 100 * evaluation.stats[1]
