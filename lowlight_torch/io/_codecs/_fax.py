"""Telling a fax that ends in blank paper from one whose decoding has stopped early.

The decoders leave the rest blank and say nothing. So we add a row with a black pixel to the data,
and look whether they get as far as that. (Asked to count the rows, they may never return.)
"""

import re
from collections.abc import Iterator
from contextlib import suppress

import imagecodecs
import numpy as np

COMPRESSIONS = RLE, GROUP_3, GROUP_4 = 2, 3, 4
_TWO_DIMENSIONAL, _FILLED = 1, 4
# Codes of ITU-T T.4 and T.6.
_END_OF_LINE = b"000000000001"
_FIRST_PIXEL_BLACK = b"00110101" + b"010"  # no white, one black
_LAST_PIXEL_BLACK = b"010" + b"1"  # below a blank row: a change one before its end, then the end
_MOST_FINAL_ZEROS = 3  # in any code
_SPARE_ROWS = 64  # some writers code more rows than they state


def is_whole(strip: bytes, compression: int, options: int, rows: int, width: int) -> bool:
    def decoded(data: bytes, height: int) -> np.ndarray:
        if compression == GROUP_4:
            return imagecodecs.ccittfax4_decode(data, height, width)
        if compression == GROUP_3:
            return imagecodecs.ccittfax3_decode(data, height, width, t4options=options)
        return imagecodecs.ccittrle_decode(data, height, width)

    if decoded(strip, rows)[-1].any():
        return True
    bits = (np.unpackbits(np.frombuffer(strip, np.uint8)) + ord("0")).tobytes()
    if compression == GROUP_3 and options & _TWO_DIMENSIONAL:
        # This decoder does report bad codes, so only rows that are absent can go unseen.
        lines = bits.split(_END_OF_LINE)[1:]
        return sum(b"1" in line[1:] for line in lines) >= rows
    for marked in _with_a_mark(bits, compression, options):
        data = np.packbits(np.frombuffer(marked + _END_OF_LINE * 2, np.uint8) - ord("0")).tobytes()
        with suppress(RuntimeError):  # the class that each decoder's error derives from
            if decoded(data, rows + min(rows, _SPARE_ROWS))[rows:].any():
                return True
    return False


def _with_a_mark(bits: bytes, compression: int, options: int) -> Iterator[bytes]:
    """The rows and then ours, for each place where the last row may end. A bit is a digit here."""
    if compression == GROUP_4:
        yield bits.partition(_END_OF_LINE)[0].rstrip(b"0") + _LAST_PIXEL_BLACK
    elif compression == RLE:
        yield bits + _FIRST_PIXEL_BLACK
    else:
        empty_lines = re.match(rb"(?:0*+1(?=0{11}))*+0*+", bits[::-1])
        bits = bits[: len(bits) - (empty_lines.end() if empty_lines else 0)]
        for zeros in range(_MOST_FINAL_ZEROS + 1):
            fill = -(len(bits) + zeros + len(_END_OF_LINE)) % 8 if options & _FILLED else 0
            yield bits + b"0" * (zeros + fill) + _END_OF_LINE + _FIRST_PIXEL_BLACK
