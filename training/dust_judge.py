"""Trains the judge of dust on the clips in training/clips.csv, which may lie anywhere under CLIPS.

python -m training.dust_judge CLIPS
"""

import argparse
import multiprocessing
from pathlib import Path

import numpy as np
import torch
from PIL.Image import Image
from torch import nn

from codecfilt.core.arrays import Array
from codecfilt.core.system import available_cores
from codecfilt.repair import dust_judge
from training import dust_examples, manifest
from training.dust_examples import Examples

_SCENES = 3600  # each gives some ninety specks
_STEPS = 16000
_BATCH = 256
_RATE = 3e-3
_WEIGHT_DECAY = 0.05  # drawn limbs must stand for real ones, so the network is kept from learning them by heart
_CHANNELS = (16, 32, 48, 64)  # multiples of a vector's lanes
_HIDDEN = 64
_HELD_OUT = 0.03  # this fraction of the examples only shows how training goes
_clips: list[list[Image]] = []  # forked workers find them here


class Judge(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        widths = (len(dust_judge.LAYERS), *_CHANNELS)
        self.views = nn.ModuleList(
            nn.ModuleList(
                nn.Sequential(nn.Conv2d(before, after, 3, 2, bias=False), nn.BatchNorm2d(after), nn.ReLU())
                for before, after in zip(widths, _CHANNELS, strict=False)
            )
            for _ in dust_judge.POOLS
        )
        self.hidden = nn.Linear(len(self.views) * _CHANNELS[-1] + len(dust_judge.FACTS), _HIDDEN)
        self.last = nn.Linear(_HIDDEN, 1)

    def forward(self, patches: torch.Tensor, facts: torch.Tensor) -> torch.Tensor:
        seen = []
        for layers, values in zip(self.views, patches.unbind(1), strict=True):
            values = values.permute(0, 3, 1, 2)
            for layer in layers:
                values = layer(values)
            seen.append(values.flatten(1))
        return self.last(self.hidden(torch.cat([*seen, facts], 1)).relu())[:, 0]

    def weights(self) -> dict[str, Array]:
        """Return the layers as the package takes them, with the normalisation folded in."""
        layers = {"hidden": self.hidden, "last": self.last}
        for pool, view in zip(dust_judge.POOLS, self.views, strict=True):
            for number, (convolution, norm, _) in enumerate(view):
                layers[f"view {pool}, layer {number}"] = nn.utils.fuse_conv_bn_eval(convolution, norm)
        return {
            name: torch.cat([layer.weight.movedim(1, -1).flatten(1).T, layer.bias[None]]).detach().half().numpy()
            for name, layer in layers.items()
        }


def inputs(examples: Examples, chosen: Array, turn: int = 0) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the patches and the facts, flipped as the lowest bits of `turn` say."""
    patches = torch.from_numpy(examples.patches[chosen])
    if turn & 3:
        patches = patches.flip([axis for axis in (2, 3) if turn & axis - 1])
    return patches.float().mul_(1 / dust_examples.STEPS), torch.from_numpy(examples.facts[chosen])


def train(examples: Examples, steps: int) -> Judge:
    torch.manual_seed(0)
    judge, rng = Judge().to(memory_format=torch.channels_last), np.random.default_rng(0)
    optimiser = torch.optim.AdamW(judge.parameters(), weight_decay=_WEIGHT_DECAY, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _RATE, total_steps=steps, pct_start=0.1)
    held, labels = round(_HELD_OUT * len(examples.is_dust)), torch.from_numpy(examples.is_dust).float()
    # A viewer sees the strong specks, so they are drawn more often.
    chances = np.cumsum(np.sqrt(examples.strength[held:]))
    for step in range(1, steps + 1):
        chosen = held + np.searchsorted(chances, rng.uniform(0, chances[-1], _BATCH))
        with torch.autocast("cpu", torch.bfloat16):
            odds = judge(*inputs(examples, chosen, step))
        loss = nn.functional.binary_cross_entropy_with_logits(odds.float(), labels[chosen])
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        if step % (steps // 10) == 0:
            with torch.no_grad():
                odds, is_dust = judge.eval()(*inputs(examples, np.arange(held))).numpy(), examples.is_dust[:held]
            shown = (f"{(odds[is_dust] > t).mean():.1%} and {(odds[~is_dust] > t).mean():.2%}" for t in (0, 2, 4))
            print(f"step {step}: dust and picture taken, at log odds of 0, 2 and 4: {'; '.join(shown)}", flush=True)
            judge.train()
    return judge.eval()


def _make(seed: int) -> Examples | None:
    return dust_examples.make(seed, _clips)


def make_examples(folder: Path, scenes: range) -> Examples:
    _clips.extend(map(dust_examples.load, manifest.clips_for("dust", folder)))
    with multiprocessing.get_context("fork").Pool(available_cores()) as pool:
        return Examples(*map(np.concatenate, zip(*filter(None, pool.map(_make, scenes, 20)), strict=True)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("clips", type=Path)
    parser.add_argument("--out", type=Path, default=Path(dust_judge.__file__).with_suffix(".npz"))
    args = parser.parse_args()
    torch.set_num_threads(1)
    judge = train(make_examples(args.clips, range(_SCENES)), _STEPS)
    np.savez(args.out, inputs=[*dust_judge.LAYERS, *dust_judge.FACTS], **judge.weights())


if __name__ == "__main__":
    main()
