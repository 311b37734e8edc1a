"""codecfilt/noise/network.py in PyTorch, and its loss."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from codecfilt.core.arrays import Array
from codecfilt.core.noise_profile import BAND_SHARES, BANDS
from codecfilt.noise import features
from codecfilt.noise.network import (
    AHEAD,
    CORRELATION,
    LEAST_ATTENTION,
    MARGINS,
    OUTPUTS,
    RADII,
    VARIANCE_FLOOR,
    WIDTH,
    Weights,
)
from training.targets import OFFSETS

_WIDE = 48
_SIZES = Weights(  # type: ignore[arg-type]
    first=(features.COUNT, _WIDE),
    second=(_WIDE, WIDTH),
    frame_attention=(WIDTH, WIDTH),
    over_time=(3 * WIDTH, WIDTH),
    tile_attention=(WIDTH, WIDTH),
    over_space=(4 * WIDTH, _WIDE),
    picture_attention=(_WIDE, _WIDE),
    over_picture=(2 * _WIDE, _WIDE),
    last=(_WIDE, OUTPUTS),
)
_SHARES = torch.tensor(BAND_SHARES, dtype=torch.float32)
# Fine bands hold most of white noise and of its sigma; coarse ones are measured on few coefficients.
_BAND_WEIGHTS = torch.tensor([1.5] * 3 + [1.0] * 3 + [0.6] * 4)
_LEVEL_OF_BAND = torch.arange(BANDS) // 3
_OFFSETS = torch.tensor(OFFSETS)
_HARM_WEIGHT = 2.0
_LEAST_ERROR = 0.1  # errors far below rounding's are not worth telling apart
# The weights of the filter's error, of the correlation's, and of margins that stray from zero where it is all one.
_FILTER_WEIGHT, _LINGERING_WEIGHT, _MARGIN_WEIGHT = 1.5, 0.5, 0.004


def _attention(logits: Tensor) -> Tensor:
    return (logits * 0.25 + 1).clamp(0, 4).square().square() + LEAST_ATTENTION


def _box_sums(values: Tensor, radius: int) -> Tensor:
    def near(count: int) -> Tensor:
        return ((torch.arange(count)[:, None] - torch.arange(count)).abs() <= radius).float()

    batch, rows, columns, channels = values.shape
    across = near(columns) @ values
    return (near(rows) @ across.reshape(batch, rows, -1)).reshape(batch, rows, columns, channels)


class Model(nn.Module):
    def __init__(self, sample: Array) -> None:
        """Features are whitened as `sample` of them suggests: what counts is their small differences."""
        super().__init__()
        self.layers = nn.ModuleDict({name: nn.Linear(*size) for name, size in _SIZES._asdict().items()})
        for name, layer in self.layers.items():
            nn.init.normal_(
                layer.weight, std=(0.1 if "attention" in name or name == "last" else 1.2) / layer.in_features**0.5
            )
        spreads, axes = np.linalg.eigh(np.cov(sample, rowvar=False))
        self._mean = torch.tensor(sample.mean(axis=0), dtype=torch.float32)
        self._whitening = torch.tensor(axes * (np.maximum(spreads, 0) + 0.02) ** -0.35 @ axes.T, dtype=torch.float32)

    def _first(self) -> tuple[Tensor, Tensor]:
        weight = self.layers["first"].weight @ self._whitening
        return weight, self.layers["first"].bias - weight @ self._mean

    def forward(self, values: Tensor, windows: Tensor, own: Tensor) -> Tensor:
        """`values` are (clips, frames, rows, columns, features). Several frames of each clip are judged, `own`,
        each from those that `windows`, (clips, judged, frames), marks.

        Returns (clips * judged, rows, columns, OUTPUTS).
        """
        layer, (clips, frames, rows, columns, _) = self.layers, values.shape
        described = layer["second"](functional.linear(values, *self._first()).relu()).relu()
        weights = _attention(layer["frame_attention"](described)).reshape(clips, frames, -1)
        described, distance = described.reshape(clips, frames, -1), (torch.arange(frames) - own[..., None]).abs()
        near = windows * (distance <= AHEAD)
        means = [
            (distance == 0).float() @ described,
            near / near.sum(-1, keepdim=True) @ described,
            windows @ (described * weights) / (windows @ weights),
        ]
        tiles = layer["over_time"](torch.cat([mean.reshape(-1, rows, columns, WIDTH) for mean in means], -1)).relu()
        weights = _attention(layer["tile_attention"](tiles))
        weighted = tiles * weights
        boxes = [_box_sums(weighted, radius) / _box_sums(weights, radius) for radius in RADII]
        tiles = layer["over_space"](torch.cat([tiles, *boxes, _picture_mean(weighted, weights)], -1)).relu()
        weights = _attention(layer["picture_attention"](tiles))
        tiles = layer["over_picture"](torch.cat([tiles, _picture_mean(tiles * weights, weights)], -1)).relu()
        return layer["last"](tiles)

    def weights(self) -> Weights:
        pairs = [self._first(), *((layer.weight, layer.bias) for layer in list(self.layers.values())[1:])]
        return Weights(*(torch.cat([weight.T, bias[None]]).detach().numpy() for weight, bias in pairs))


def _picture_mean(weighted: Tensor, weights: Tensor) -> Tensor:
    return (weighted.sum((1, 2), keepdim=True) / weights.sum((1, 2), keepdim=True)).expand_as(weighted)


def _errors_at(errors: Tensor, offsets: Tensor) -> Tensor:
    """Between the strengths that were tried, the logarithm of the error is interpolated. Beyond them, it levels off."""
    offsets = offsets.clamp(OFFSETS[0], OFFSETS[-1] + 1)
    below = torch.bucketize(offsets.detach(), _OFFSETS[1:-1])
    low, high = ((errors.gather(-1, (below + side)[..., None])[..., 0] + 0.01).log() for side in (0, 1))
    return torch.lerp(low, high, (offsets - _OFFSETS[below]) / (_OFFSETS[below + 1] - _OFFSETS[below])).exp()


def _decibels_lost(errors: Tensor, offsets: Tensor) -> Tensor:
    """Against the true noise, in natural logarithms: half for the whole picture's error, half for each tile's.

    A picture that comes out worse than it went in counts that part again: users forgive noise, but not harm.
    """
    ours, best = (_errors_at(errors, at) @ _SHARES + _LEAST_ERROR for at in (offsets, torch.zeros_like(offsets)))
    untouched = (errors[..., 0] @ _SHARES + _LEAST_ERROR).mean((1, 2))
    harm = (ours.mean((1, 2)) / untouched).log().relu().mean()
    return ((ours.mean((1, 2)) / best.mean((1, 2))).log().mean() + (ours / best).log().mean()) / 2 + _HARM_WEIGHT * harm


def losses(outputs: Tensor, variances: Tensor, correlation: Tensor, errors: Tensor) -> Sequence[Tensor]:
    """The total, then its parts for the variances and for the filter."""
    miss = outputs[..., :BANDS] - (variances + VARIANCE_FLOOR).log()
    margins = outputs[..., MARGINS:CORRELATION]
    measuring = (
        functional.smooth_l1_loss(miss, torch.zeros_like(miss), reduction="none", beta=0.3) * _BAND_WEIGHTS
    ).mean()
    filtering = _decibels_lost(errors, miss.detach() + margins[..., _LEVEL_OF_BAND])
    rest = _LINGERING_WEIGHT * functional.smooth_l1_loss(outputs[..., CORRELATION], correlation, beta=0.2)
    return (
        measuring + _FILTER_WEIGHT * filtering + rest + _MARGIN_WEIGHT * margins.square().mean(),
        measuring,
        filtering,
    )
