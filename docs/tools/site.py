"""Builds the manual as a site. Run `python -m docs.tools.site` from the root of a clone."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from docs.tools import reference

ROOT = Path(__file__).parents[2]


def gather(pages: Path) -> None:
    """Copy the manual to a new folder, with the reference, the changelog and the notebooks."""
    shutil.copytree(ROOT / "docs", pages, ignore=shutil.ignore_patterns("tools"))
    shutil.copytree(ROOT / "notebooks", pages / "notebooks", ignore=shutil.ignore_patterns(".*"))
    texts = {path.name: path.read_text("utf-8") for path in pages.glob("*.md")}
    texts["changelog.md"] = (ROOT / "CHANGELOG.md").read_text("utf-8").replace("](docs/", "](")
    texts |= {f"reference/{name}.md": text for name, text in reference.pages()}
    (pages / "reference").mkdir()
    for name, text in texts.items():
        (pages / name).write_text(text.replace("](../notebooks/", "](notebooks/"), "utf-8")


def build(site: Path) -> None:
    """Write the site into this folder. A broken link is an error."""
    with tempfile.TemporaryDirectory() as folder:
        gather(Path(folder, "docs"))
        settings = shutil.copy(Path(__file__).with_name("zensical.toml"), folder)
        command = [sys.executable, "-m", "zensical", "build", "--strict", "--config-file", settings]
        subprocess.run(command, cwd=ROOT, check=True)  # It imports our extension from there.
        shutil.copytree(Path(folder, "site"), site, dirs_exist_ok=True)


if __name__ == "__main__":
    build(ROOT / "site")
    print(f"Open {ROOT / 'site' / 'index.html'}")
