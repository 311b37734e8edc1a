"""Makes the examples and trains the noise network:

    python -m training.noise_map CLIPS

CLIPS is a folder that holds the clips of training/clips.csv.
"""

import argparse
import multiprocessing
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import codecfilt.noise
from codecfilt.core.noise_profile import BANDS
from codecfilt.core.system import available_cores
from codecfilt.noise import features
from codecfilt.noise.network import AHEAD, BEHIND
from training import examples, manifest, scenes, sources
from training.examples import Example
from training.model import Model, losses

_CLIPS_IN_BATCH, _JUDGED_FRAMES = 24, 2
_CHROMA_WEIGHT = 0.35
_LEARNING_RATE, _WEIGHT_DECAY = 4e-3, 0.04
_HARD_EXAMPLES = 0.3  # as a share of the others. A short second round dwells on them
_HARD_IN_BATCH = 0.5  # the share of each batch that they have in that round
_SECOND_STEPS = 0.2  # its length against that of the first
_SECOND_RATE = 0.15  # its learning rate against that of the first, so that it forgets little
_HELD_OUT = 0.02
_CONTRAST_SPREAD, _VAGUE_SPREAD = 0.35, 0.1  # of logarithms
_VAGUE = [features.ABOVE_BLACK, features.BELOW_WHITE, features.FROM_LUMA]
# Turning a clip on its side exchanges these features, and these bands.
_BANDS_TURNED = np.array([1, 0, 2, 4, 3, 5, 7, 6, 8, 9])
_FEATURES_TURNED = np.arange(features.COUNT)
_FEATURES_TURNED[: 3 * BANDS] = np.concatenate([_BANDS_TURNED + BANDS * signal for signal in range(3)])
_FEATURES_TURNED[features.PHASES : features.PHASES + 4] = features.PHASES + np.array([1, 0, 3, 2])

_sources: sources.Sources  # workers inherit it


def _make(task: tuple[int, int, bool]) -> list[Example]:
    return examples.make(*task, _sources)


def make_examples(folder: Path, seed: int, count: int, hard_count: int, workers: int) -> list[Example]:
    """For luma and for chroma, the examples stacked: `count` of every kind, then `hard_count` hard ones."""
    global _sources
    _sources = sources.load(manifest.clips_for("noise", folder), scenes.WIDTH)
    with multiprocessing.get_context("fork").Pool(workers) as pool:
        made = pool.map(_make, [(seed, number, number >= count) for number in range(count + hard_count)], chunksize=16)
    return [Example(*map(np.array, zip(*plane, strict=True))) for plane in zip(*made, strict=True)]


def _windows(rng: np.random.Generator, scene_numbers: np.ndarray) -> tuple[Tensor, Tensor]:
    """Which frames are judged, and from which: mostly as in a running stream, but also at its start and end."""
    shape, times = (len(scene_numbers), _JUDGED_FRAMES), np.arange(scenes.FRAMES)
    kind = rng.choice(4, shape, p=(0.55, 0.3, 0.09, 0.06))
    own = np.choose(
        kind, [rng.integers(7, 10, shape), rng.integers(0, scenes.FRAMES, shape), rng.integers(0, 3, shape), 0]
    )
    ahead = np.choose(kind, [AHEAD, AHEAD, BEHIND - own, rng.choice(2, shape, p=(0.8, 0.2))])
    same_scene = scene_numbers[:, None] == np.take_along_axis(scene_numbers, own, 1)[..., None]
    marked = same_scene & (times >= (own - BEHIND)[..., None]) & (times <= (own + ahead)[..., None])
    return torch.from_numpy(marked).float(), torch.from_numpy(own)


def _vary_contrast(values: Tensor, variances: Tensor, errors: Tensor, rng: np.random.Generator) -> None:
    """In place: a little stronger or weaker, and brighter or darker, so that no clip is learned by heart."""
    gains = torch.from_numpy(rng.normal(0, _CONTRAST_SPREAD, len(values))).float()
    gains *= variances.reshape(len(values), -1).mean(1) > 1  # fainter noise is mostly rounding, which does not scale
    energies = values[..., : 3 * BANDS]
    floor = float(np.log(features.ENERGY_FLOOR))
    energies += gains.reshape(-1, 1, 1, 1, 1) * (energies - floor).mul(0.5).clamp(0, 1)
    values[..., features.QUANTISER] += gains.reshape(-1, 1, 1, 1) / 2 * (values[..., features.QUANTISER] > 0)
    values[..., _VAGUE] += torch.from_numpy(rng.normal(0, _VAGUE_SPREAD, (len(values), 1, 1, 1, len(_VAGUE)))).float()
    for part in (variances, errors):
        part *= gains.exp().repeat_interleave(_JUDGED_FRAMES).reshape(-1, *[1] * (part.ndim - 1))


def _batch_losses(model: Model, stack: Example, chosen: np.ndarray, rng: np.random.Generator) -> Sequence[Tensor]:
    rows, columns = stack.correlation.shape[2:]
    # Parts of pictures, so that the means over tiles work for any number of them.
    height, width = (
        (rng.integers(1, rows + 1), rng.integers(1, columns + 1)) if rng.random() < 0.15 else (rows, columns)
    )
    top, left = rng.integers(0, rows - height + 1), rng.integers(0, columns - width + 1)
    tiles = np.s_[top : top + height], np.s_[left : left + width]
    windows, own = _windows(rng, stack.scenes[chosen])
    judged = chosen.repeat(_JUDGED_FRAMES), own.numpy().ravel()
    values, variances, correlation, errors = (
        torch.from_numpy(part).float()
        for part in (
            stack.features[chosen, :, *tiles],
            stack.variances[*judged, *tiles],
            stack.correlation[*judged, *tiles],
            stack.errors[judged[0], *tiles],
        )
    )
    if rng.random() < 0.2:
        values, variances = values[..., _FEATURES_TURNED], variances[..., _BANDS_TURNED]
        errors = errors[..., _BANDS_TURNED, :]
    if model.training:
        _vary_contrast(values, variances, errors, rng)
    return losses(model(values, windows, own), variances, correlation, errors)


def new_model(planes: list[Example], seed: int) -> Model:
    torch.manual_seed(seed)
    return Model(np.concatenate([p.features[:600, ::3].reshape(-1, features.COUNT) for p in planes]).astype(float))


def train(model: Model, planes: list[Example], count: int, seed: int, steps: int, second_round: bool) -> None:
    """The first `count` examples are those of every kind."""
    rng, held_out = np.random.default_rng(seed + second_round), max(int(_HELD_OUT * count), 1)
    rate, hard = (
        (_SECOND_RATE * _LEARNING_RATE, int(_HARD_IN_BATCH * _CLIPS_IN_BATCH)) if second_round else (_LEARNING_RATE, 0)
    )
    optimiser = torch.optim.AdamW(model.parameters(), rate, (0.9, 0.98), weight_decay=_WEIGHT_DECAY, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, rate, steps, pct_start=0.03, cycle_momentum=False)

    def chosen() -> np.ndarray:
        usual = rng.integers(held_out, count, _CLIPS_IN_BATCH - hard)
        return np.append(usual, rng.integers(count, len(planes[0].scenes), hard)) if hard else usual

    started, recent = time.monotonic(), []
    for step in range(1, steps + 1):
        luma, chroma = (_batch_losses(model, p, chosen(), rng) for p in planes)
        optimiser.zero_grad()
        (luma[0] + _CHROMA_WEIGHT * chroma[0]).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        schedule.step()
        recent.append([part.item() for part in luma[1:]])
        if step % max(steps // 10, 1) == 0:
            with torch.no_grad():
                unseen = _batch_losses(model.eval(), planes[0], np.arange(held_out), np.random.default_rng(0))[1:]
            report = " ".join(f"{loss:.3f}" for loss in (*np.mean(recent, axis=0), *unseen))
            print(
                f"step {step}, {time.monotonic() - started:.0f} s: luma's losses, trained and unseen {report}",
                flush=True,
            )
            recent.clear()
            model.train()


def save(model: Model, path: Path) -> None:
    np.savez(path, inputs=features.NAMES, **model.weights()._asdict())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("clips", type=Path)
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--examples", type=int, default=12000)
    parser.add_argument("--steps", type=int, default=30000)
    parser.add_argument("--out", type=Path, default=Path(codecfilt.noise.__file__).with_name("weights.npz"))
    args = parser.parse_args()
    torch.set_num_threads(1)  # the layers are too small for more to help
    planes = make_examples(args.clips, args.seed, args.examples, int(_HARD_EXAMPLES * args.examples), available_cores())
    torch.set_flush_denormal(True)
    model = new_model(planes, args.seed)
    train(model, planes, args.examples, args.seed, args.steps, second_round=False)
    train(model, planes, args.examples, args.seed, int(_SECOND_STEPS * args.steps), second_round=True)
    save(model, args.out)


if __name__ == "__main__":
    main()
