"""Finds the clips that the manifest, clips.csv, names, and makes sure that they are the very same."""

import csv
import hashlib
from pathlib import Path

MANIFEST = Path(__file__).with_name("clips.csv")


def clips_for(network: str, folder: Path) -> list[Path]:
    """Return the clips that train the network `noise`, `dust`, `forecast` or `types`, from anywhere under `folder`."""
    found = []
    with MANIFEST.open(encoding="utf-8", newline="") as file:
        for row in (row for row in csv.DictReader(file) if network in row["trains"].split()):
            named = sorted(folder.rglob(row["file"]))
            same = [path for path in named if hashlib.sha256(path.read_bytes()).hexdigest() == row["sha256"]]
            if not same:
                why = "differs from the manifest's" if named else "is missing"
                raise SystemExit(f"{folder}: {row['file']} {why}; get it from {row['source']}")
            found.append(same[0])
    return found
