"""The camera model and the samplers behind `transforms` and `augmentation`."""
