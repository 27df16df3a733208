"""Making one picture of several photos, for `fuse` and `burst`."""
