"""One module a format, each with the same two functions.

`decode(data, max_pixels)` returns a `Decoded`, and `encode(samples, metadata, quality)` bytes.
Those that use Pillow call its plugin classes, as `Image.open` applies a pixel limit of its own
that can only be changed for the whole process.
"""
