"""What release 0.1.0 promised, as stored by `generate.py`. Only public names are used here."""

from pathlib import Path

STORED = Path(__file__).parent / "stored"
