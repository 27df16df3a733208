"""What each release promised, as stored by `generate.py`. Only public names are used here."""

from pathlib import Path

STORED = Path(__file__).parent / "stored"
# Each with its commit.
RELEASES = {"0.1.0": "83caddc", "0.2.0": "86435a0", "0.3.0": "3cf4f2c", "0.3.2": "2414195"}
