"""Fits the forecast of a scene's VMAF, from which --min-vmaf starts its search, and prints its constants:

    python -m training.scene_crf CLIPS

CLIPS is a folder that holds the clips of training/clips.csv. The constants go into codecfilt/search/scenes.py.
"""

import argparse
import gc
import itertools
import os
from pathlib import Path

import numpy as np

from benchmarks import encodes
from codecfilt.core.encoders import encoder_named, names_with
from codecfilt.core.frame import bare
from codecfilt.core.settings import Settings
from codecfilt.pipeline.wiring import Pipeline
from codecfilt.search import scenes
from codecfilt.search.crf import log_deficit
from training import footage, manifest
from training.chance import Chance

_EXAMPLES, _FRAMES, _SHAPE = 200, 36, (208, 368)
_SCORES = (75, 96.5)  # floors lie within these, and beyond them the line bends


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("clips", type=Path)
    os.environ["SVT_LOG"] = "1"  # errors only
    clips, names = footage.load(manifest.clips_for("types", parser.parse_args().clips), 100), names_with("rate_model")
    rows, slopes = [], {name: list[float]() for name in names}
    for number in range(_EXAMPLES):
        chance, name = Chance(number, _FRAMES), names[number % len(names)]
        scene = footage.filmed(chance, chance.pick(clips), _SHAPE, _FRAMES, pace=chance.pick((1, 2), (4, 1)))
        frames, encoder = footage.as_frames(footage.in_other_light(chance, scene), 8), encoder_named(name)
        with Pipeline(Settings(threads=1)) as pipeline:  # a search scores against the frames without their noise
            denoised = list(map(bare, pipeline.filter(iter(frames), 8)))
        pairs = itertools.pairwise(scenes.tracked(iter(frames), *_SHAPE[::-1]))
        traits = np.median([scenes.traits_of(frame, previous) for previous, frame in pairs], axis=0)
        found = {}
        for halvings in (chance.pick((-1, -0.5, 0)), chance.pick((0.5, 1))):
            steps = round(halvings * encoder.rate_model.size_halving)
            score = encodes.vmaf(encodes.through_encoder(denoised, name, encoder.default_crf + steps)[1], denoised, 5)
            found |= {steps: log_deficit(score)} if _SCORES[0] < score < _SCORES[1] else {}
        rows += [(name, steps, deficit, traits) for steps, deficit in found.items()]
        if len(found) == 2:
            slopes[name].append(np.diff(list(found.values()))[0] / np.diff(list(found))[0])
        gc.collect()  # encoders are freed no sooner
    # The slopes are taken within each example. Across examples, leaving out the extreme scores would flatten them.
    slope = {name: round(float(np.median(slopes[name])), 3) for name in names}
    inputs = np.array([[*(each == name for each in names), *traits] for name, _, _, traits in rows])
    wanted = np.array([deficit - slope[name] * steps for name, steps, deficit, _ in rows])
    fitted = np.linalg.lstsq(inputs, wanted, rcond=None)[0]
    rounded = fitted.round(3).tolist()
    print("_LINES =", {name: (rounded[place], slope[name]) for place, name in enumerate(names)})
    print("_TRAIT_WEIGHTS =", tuple(rounded[len(names) :]))
    print(f"# RMS error {np.std(inputs @ fitted - wanted):.2f}, against {np.std(wanted):.2f} without")


if __name__ == "__main__":
    main()
