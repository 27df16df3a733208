"""Making text from files, and their names, safe to print."""

import unicodedata

# Controls, direction marks and other invisible formats, undecodable bytes, and line breaks.
_STEERING = {"Cc", "Cf", "Cs", "Zl", "Zp"}
_JOINERS = "\u200c\u200d"  # Persian, Indic scripts and emoji are spelt with them


def one_line(text: str) -> str:
    """Escape what a file name may hold but a line of output may not."""
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in _STEERING and c not in _JOINERS else c
        for c in text
    )
