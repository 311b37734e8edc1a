"""Finds the clips that a manifest names, and makes sure that they are the very same."""

import csv
import hashlib
from pathlib import Path


def clips_of(manifest: Path, folder: Path) -> list[Path]:
    """Return the manifest's clips, which may lie anywhere under `folder`."""
    found = []
    with manifest.open(encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file):
            named = sorted(folder.rglob(row["file"]))
            same = [path for path in named if hashlib.sha256(path.read_bytes()).hexdigest() == row["sha256"]]
            if not same:
                why = "differs from the manifest's" if named else "is missing"
                raise SystemExit(f"{folder}: {row['file']} {why}; get it from {row['source']}")
            found.append(same[0])
    return found
