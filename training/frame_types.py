"""Makes the examples and trains the network that chooses x264's frame types:

    python -m training.frame_types CLIPS

CLIPS is a folder that holds the clips of training/clips.csv. The examples wait in the temporary folder, and take 8 MB
each. Check the result on other clips, with `codecfilt measure`.
"""

import argparse
import functools
import gc
import multiprocessing
import pickle
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from codecfilt.core.arrays import Array
from codecfilt.core.system import available_cores
from codecfilt.steering import costs
from codecfilt.steering.lookahead import looked_at
from training import footage, frame_type_examples, manifest
from training.chance import Chance
from training.frame_type_examples import Example, Pattern

_EXAMPLES = frame_type_examples.RECORDED + frame_type_examples.FROM_THE_WEB
# A shortest path finds the network's errors. So after each round of training, the patterns that it now chooses are
# encoded too, with some near them.
_ROUNDS = 2
_NETWORKS, _UNITS = 4, 32  # several small networks are trained apart and averaged, since one encode is a noisy label
_STEPS, _BATCH, _RATE, _DECAY = 2500, 48, 0.01, 5e-4
_UNIT = 0.05  # costs count in this change of the size's logarithm
# A pattern that is worse than the example's best by this much counts half: only the good ones must be told apart.
_HALF_WEIGHT_AT = 0.1

Weights = dict[str, Array]
_clips: list[footage.Clip] = []


class Lesson(NamedTuple):
    """Holds what training needs of one example."""

    #: (2, frames, lengths, inputs): of the source, and of the filtered frames.
    inputs: Array
    costs: dict[Pattern, float]
    own_pattern: Pattern | None
    clip: int


def inputs_of(example: Example) -> Array:
    sides = (
        looked_at(iter(frames), example.target, index == 1)
        for index, frames in enumerate((example.source, example.filtered))
    )
    return np.array([[each.inputs for each in side][1:] for side in sides])


def chosen(inputs: Array, weights: Weights) -> Pattern:
    return tuple(costs.cheapest_path([costs.mini_gop_costs(each, weights).tolist() for each in inputs]))


def lesson(number: int, folder: Path, weights: Weights | None) -> Lesson:
    """Make an example or take it from `folder`. With `weights`, add the patterns that those choose."""
    gc.collect()  # encoders are freed no sooner
    path = folder / f"{number}.pickle"
    example = pickle.loads(path.read_bytes()) if path.exists() else frame_type_examples.make(number, _clips)
    inputs = inputs_of(example)
    if weights:
        chance = Chance(number, len(example.results))
        for pattern in (chosen(side, weights) for side in inputs):
            example.encode(pattern)
        example.encode(frame_type_examples.varied(chance, pattern, 0.4))
    if weights or not path.exists():
        path.write_bytes(pickle.dumps(example))
    return Lesson(inputs, {each: example.cost(each) for each in example.results}, example.own_pattern, example.clip)


def _labels(lessons: Sequence[Lesson]) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """Return which mini-GOPs each pattern has, with their shares of the frames; its cost; and its weight."""
    shape = len(lessons), max(len(each.costs) for each in lessons)
    uses, wanted, says = (
        np.zeros((*shape, *lessons[0].inputs.shape[1:3]), "f4"),
        np.zeros(shape, "f4"),
        np.zeros(shape, "f4"),
    )
    for row, each in enumerate(lessons):
        best = min(each.costs.values())
        for column, (pattern, cost) in enumerate(each.costs.items()):
            uses[row, column, np.cumsum(pattern) - 1, np.array(pattern) - 1] = np.array(pattern) / sum(pattern)
            wanted[row, column], says[row, column] = (cost - best) / _UNIT, 1 / (1 + (cost - best) / _HALF_WEIGHT_AT)
    return torch.tensor(uses).flatten(2), torch.tensor(wanted), torch.tensor(says)


def _trained(inputs: torch.Tensor, uses: torch.Tensor, wanted: torch.Tensor, says: torch.Tensor) -> list[Array]:
    shapes = (inputs.shape[-1], _UNITS), (_UNITS,), (_UNITS,)
    first, bias, second = layers = [(torch.randn(shape) * 0.5 / shape[0] ** 0.5).requires_grad_() for shape in shapes]
    optimiser = torch.optim.Adam(layers, _RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, _STEPS)
    for _ in range(_STEPS):
        rows, sides = torch.randint(len(inputs), (_BATCH,)), torch.randint(2, (_BATCH,))
        found = torch.einsum("epm,em->ep", uses[rows], torch.tanh(inputs[rows, sides] @ first + bias) @ second)
        misses, weights = found - wanted[rows], says[rows]
        misses = misses - (misses * weights).sum(1, keepdim=True) / weights.sum(1, keepdim=True)
        errors = torch.nn.functional.smooth_l1_loss(misses, torch.zeros_like(misses), reduction="none", beta=0.3)
        cost = (errors * weights).sum() / weights.sum() + _DECAY * (first.square().sum() + second.square().sum())
        optimiser.zero_grad()
        cost.backward()
        optimiser.step()
        schedule.step()
    return [layer.detach().numpy() for layer in layers]


def train(lessons: Sequence[Lesson]) -> Weights:
    """Return the weights as `costs` takes them: the networks side by side, with the scaling of the inputs built in."""
    torch.manual_seed(0)
    raw = np.array([each.inputs for each in lessons]).reshape(len(lessons), 2, -1, len(costs.INPUTS))
    sample = raw[:, :, 3::11].reshape(-1, raw.shape[-1])
    lowest, highest = np.quantile(sample, [0.001, 0.999], axis=0).astype("f4")
    mean, spread = sample.mean(axis=0, dtype=float).astype("f4"), sample.std(axis=0, dtype=float).astype("f4") + 1e-3
    inputs, labels = torch.tensor((np.clip(raw, lowest, highest, out=raw) - mean) / spread), _labels(lessons)
    first, bias, second = (
        np.hstack(part) for part in zip(*(_trained(inputs, *labels) for _ in range(_NETWORKS)), strict=True)
    )
    first /= spread[:, None]
    return {
        "lowest": lowest,
        "highest": highest,
        "first": first,
        "first_bias": bias - mean @ first,
        "second": second * np.float32(_UNIT / _NETWORKS),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("clips", type=Path)
    parser.add_argument("--out", type=Path, default=Path(costs.__file__).with_name("weights.npz"))
    args = parser.parse_args()
    torch.set_num_threads(1)  # a forked worker would wait for PyTorch's threads for ever
    _clips.extend(footage.load(manifest.clips_for("types", args.clips), frame_type_examples.MOST_FRAMES))
    gc.freeze()  # or each collection would go through all that PyTorch has imported
    weights = None
    with tempfile.TemporaryDirectory() as folder, multiprocessing.get_context("fork").Pool(available_cores()) as pool:
        for _ in range(1 + _ROUNDS):
            teach = functools.partial(lesson, folder=Path(folder), weights=weights)
            weights = train(pool.map(teach, range(_EXAMPLES), 8))
    np.savez(args.out, inputs=costs.INPUTS, **weights)


if __name__ == "__main__":
    main()
