"""Fits mcwave's rules to what the noise network tells it, and prints them for stages/mcwave/tuning.py:

    python -m training.filter_rules EFFORT CLIPS

CLIPS is a folder of clean clips, which get the benchmarks' six noises. Keep other clips back, to check the result.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import common
from codecfilt.core.notices import Notices
from codecfilt.core.settings import EFFORTS, Settings
from codecfilt.core.workers import Workers
from codecfilt.media.input.reader import Reader
from codecfilt.pipeline.wiring import Pipeline
from codecfilt.stages.base import Context
from codecfilt.stages.mcwave import McWave, tuning

_MOST_SIZE, _MOST_FRAMES = (288, 352), 24
# Each round measures the slope along random directions, then searches along the gradient that those give.
_DIRECTIONS, _NUDGE, _STRIDES = 14, 0.08, (0.1, 0.25, 0.5)
# Thresholds act far more sharply than the other numbers, and so take smaller steps.
_THRESHOLD_STEP = 0.3


def cases(folder: Path, effort: str) -> list[tuple[list, np.ndarray]]:
    """Analysed luma, and its clean original."""
    found, settings = [], Settings(effort=effort, threads=1)
    for path in common.clips_in(folder):
        height, width = _MOST_SIZE
        clean = [
            p[:_MOST_FRAMES, : height >> s, : width >> s] for p, s in zip(common.read(path), (0, 1, 1), strict=True)
        ]
        for kind in common.NOISES:
            with tempfile.TemporaryDirectory() as scratch, Pipeline(settings) as pipeline:
                with Reader(str(common.noisy_file(clean, kind, Path(scratch))), settings, Notices(), True) as reader:
                    frames = list(pipeline.analyse(reader.video().frames))
                found.append(([replace(frame, planes=frame.planes[:1]) for frame in frames], clean[0]))
    return found


def fit(effort: str, clips: list[tuple[list, np.ndarray]], rounds: int) -> None:
    start, rng = tuning.EFFORTS[effort], np.random.default_rng(0)
    tables = {name: getattr(start, name) for name in ("temporal", "spatial", "fusion") if getattr(start, name)}
    steps = [_THRESHOLD_STEP if "threshold" in f else 1 for rules in tables.values() for r in rules for f in r._fields]

    def changed(logs: np.ndarray) -> dict[str, tuple]:
        factors = iter(np.exp(logs * steps).tolist())
        return {
            name: tuple(type(rule)(*(float(f"{value * next(factors):.3g}") for value in rule)) for rule in rules)
            for name, rules in tables.items()
        }

    def score(logs: np.ndarray) -> float:
        tuning.EFFORTS[effort], context = replace(start, **changed(logs)), Context(Workers(1), 8, effort)
        results = ([frame.planes[0] for frame in McWave().run(iter(frames), context)] for frames, _ in clips)
        return float(
            np.mean([common.psnr(np.array(ours), clean) for ours, (_, clean) in zip(results, clips, strict=True)])
        )

    logs, gradient = np.zeros(len(steps)), np.zeros(len(steps))
    first = best = score(logs)
    for _ in range(rounds):
        directions = rng.choice([-1, 1], (_DIRECTIONS, len(logs)))
        slopes = [score(logs + _NUDGE * direction) - best for direction in directions]
        gradient = gradient / 2 + (slopes - np.mean(slopes)) @ directions
        tried = [logs + stride * gradient / np.abs(gradient).max() for stride in _STRIDES]
        best, logs = max([(best, logs), *((score(each), each) for each in tried)], key=lambda pair: pair[0])
        print(f"{best - first:+.3f} dB", changed(logs), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("effort", choices=EFFORTS)
    parser.add_argument("clips", type=Path)
    parser.add_argument("--rounds", type=int, default=8)
    args = parser.parse_args()
    fit(args.effort, cases(args.clips, args.effort), args.rounds)


if __name__ == "__main__":
    main()
