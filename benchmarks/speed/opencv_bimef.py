"""Runs OpenCV's BIMEF on a photo once for each line of input, under whichever Python has it."""

import sys

import cv2

if __name__ == "__main__":
    cv2.setNumThreads(int(sys.argv[2]))
    photo = cv2.imread(sys.argv[1])
    for _ in sys.stdin:
        cv2.intensity_transform.BIMEF(photo)
        print(cv2.__version__, flush=True)
