"""Makes the examples and trains the network that forecasts an encoder's error, and what filtering saves:

    python -m training.encoder_forecast CLIPS

CLIPS is a folder that holds the clips of training/clips.csv. Check the result on other clips, with
benchmarks/savings.py. Run it again after any change to mcwave's tuning.
"""

import argparse
import gc
import multiprocessing
import os
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from codecfilt.core.arrays import Array
from codecfilt.core.system import available_cores
from codecfilt.stages.mcwave import forecast
from training import encoder_examples, manifest
from training.encoder_examples import Example

_EXAMPLES = 2000
_ERROR_UNITS, _SAVING_UNITS = 24, 16
# One short encode is a noisy label, so several small networks are trained apart and averaged.
_SAVING_NETWORKS = 4
_STEPS, _BATCH, _TILES, _RATE = 1500, 128, 96, 0.02
_ERROR_DECAY, _SAVING_DECAY = 1e-5, 1e-4
# PSNR does not see detail that is smoothed away, and VMAF is the noisier score.
_VMAF_WEIGHT = 0.2
# A change in size beyond these is as good, or as bad, as any greater one. Labels count in units of the third.
_CHANGES, _UNIT = (-0.3, 0.15), 0.05
_ERROR_FLOOR = 0.01  # squared levels; a flat tile has none at all
_USUAL = encoder_examples.INPUTS.index(forecast.USUAL_ERROR)

Layers = list[Tensor]  # the first weights and biases, then the second
_clips: list[encoder_examples.Clip] = []


def _make(number: int) -> Example:
    gc.collect()  # encoders are freed no sooner
    return encoder_examples.make(number, _clips)


def _outputs(layers: Layers, inputs: Tensor) -> Tensor:
    return torch.tanh(inputs @ layers[0] + layers[1]) @ layers[2] + layers[3]


def _trained(inputs: Tensor, units: int, outputs: int, decay: float, loss: Callable[..., Tensor]) -> Layers:
    """`loss` takes the outputs for some tiles of some examples, and the indexes of both."""
    count, tiles, width = inputs.shape
    shapes = (width, units), (units,), (units, outputs), (outputs,)
    layers = [(torch.randn(shape) * 0.5 / shape[0] ** 0.5).requires_grad_() for shape in shapes]
    optimiser = torch.optim.Adam(layers, _RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, _STEPS)
    for _ in range(_STEPS):
        chosen = torch.randint(count, (_BATCH, 1)), torch.randint(tiles, (_BATCH, _TILES))
        cost = loss(_outputs(layers, inputs[chosen]), *chosen) + decay * sum(w.square().sum() for w in layers[::2])
        optimiser.zero_grad()
        cost.backward()
        optimiser.step()
        schedule.step()
    return [layer.detach() for layer in layers]


def _train_errors(examples: Sequence[Example], inputs: Tensor) -> Layers:
    errors = np.array([each.errors.transpose(0, 2, 3, 1) / np.exp(each.inputs[..., _USUAL, None]) for each in examples])
    wanted = torch.tensor(errors, dtype=torch.float32).flatten(1, 3) + _ERROR_FLOOR

    def loss(found: Tensor, *chosen: Tensor) -> Tensor:
        return torch.nn.functional.smooth_l1_loss(found, wanted[chosen].log())

    return _trained(inputs, _ERROR_UNITS, 2, _ERROR_DECAY, loss)


def _train_savings(examples: Sequence[Example], inputs: Tensor) -> Layers:
    """An encode shows only what a whole example saves, so the tiles' forecasts are summed as the filter sums them."""
    changes = np.array([each.changes for each in examples]) @ [1 - _VMAF_WEIGHT, _VMAF_WEIGHT]
    wanted = torch.tensor(np.clip(changes, *_CHANGES) / _UNIT, dtype=torch.float32)
    strengths = torch.tensor(np.array([each.strengths for each in examples]), dtype=torch.float32)

    def loss(found: Tensor, rows: Tensor, _: Tensor) -> Tensor:
        shares, tried = found[..., 0].softmax(dim=1), strengths[rows[:, 0]]
        helps, harms = ((shares * each).sum(dim=1, keepdim=True) for each in (found[..., 1], found[..., 2].exp()))
        return torch.nn.functional.smooth_l1_loss(harms * tried - helps * tried.sqrt(), wanted[rows[:, 0]], beta=0.6)

    networks = [_trained(inputs, _SAVING_UNITS, 3, _SAVING_DECAY, loss) for _ in range(_SAVING_NETWORKS)]
    first, first_bias, second, second_bias = zip(*networks, strict=True)
    scale = torch.tensor([1, _UNIT, 1]) / _SAVING_NETWORKS
    bias = sum(second_bias) * scale + torch.tensor([0, 0, np.log(_UNIT)], dtype=torch.float32)
    return [torch.cat(first, 1), torch.cat(first_bias), torch.cat(second) * scale, bias]


def train(examples: Sequence[Example]) -> dict[str, Array]:
    """The weights as `forecast` takes them: both networks side by side, with the scaling of the inputs built in."""
    torch.manual_seed(0)
    torch.set_num_threads(1)
    raw = np.array([each.inputs for each in examples])
    raw = raw.reshape(len(raw), -1, raw.shape[-1])
    lowest, highest = np.quantile(raw[:, ::7], [0.001, 0.999], axis=(0, 1))
    mean, spread = raw.mean(axis=(0, 1), dtype=float), raw.std(axis=(0, 1), dtype=float) + 1e-6
    inputs = torch.tensor((np.clip(raw, lowest, highest) - mean) / spread, dtype=torch.float32)
    first, first_bias, second, second_bias = zip(
        _train_errors(examples, inputs), _train_savings(examples, inputs), strict=True
    )
    scaled = torch.cat(first, 1).numpy() / spread[:, None]
    weights = {
        "lowest": lowest,
        "highest": highest,
        "first": scaled,
        "first_bias": torch.cat(first_bias).numpy() - mean @ scaled,
        "second": torch.block_diag(*second).numpy(),
        "second_bias": torch.cat(second_bias).numpy(),
    }
    return {name: values.astype(np.float32) for name, values in weights.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("clips", type=Path)
    parser.add_argument("--examples", type=int, default=_EXAMPLES, help="each takes one or two seconds of a core")
    parser.add_argument("--out", type=Path, default=Path(forecast.__file__).with_suffix(".npz"))
    args = parser.parse_args()
    os.environ.setdefault("SVT_LOG", "1")
    _clips.extend(encoder_examples.load(manifest.clips_for("forecast", args.clips)))
    gc.freeze()  # or each collection would go through all that PyTorch has imported
    with multiprocessing.get_context("fork").Pool(available_cores()) as pool:
        examples = pool.map(_make, range(args.examples), 8)
    np.savez(args.out, inputs=encoder_examples.INPUTS, **train(examples))


if __name__ == "__main__":
    main()
