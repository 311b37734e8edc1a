"""A small network that says, for each tile, what the encoder will lose there and whether filtering pays.

Filtering at strength t changes a tile's cost, which is its bits and its error together, by `harm * t - help * sqrt(t)`.
Costs add up, so forecasts can be averaged over tiles and frames. training/encoder_forecast.py makes the weights.
"""

import functools
from collections.abc import Sequence
from importlib import resources

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.encoders import encoder_named
from codecfilt.core.noise_profile import PlaneNoise
from codecfilt.core.target import Target
from codecfilt.noise import features
from codecfilt.stages.mcwave.for_encoder import PredictedError, band_variances, ramp

#: The layers of a forecast. `COST` is a plain encode's rate-distortion cost, in an arbitrary unit. `FAST` is measured
#: and not predicted: it rises from 0 to 1 with the picture's speed.
#: `DETAIL` is measured too: the energy of the picture and its noise at the coarsest level, over the usual squared
#: error.
LUMA_ERROR, CHROMA_ERROR, COST, HELP, HARM, FAST, DETAIL = range(7)
# Under the first of these values of `DETAIL`, the encoder makes a blank picture of it, as of a lens cap, for next to no
# bits. Filtering would only make the encoder take pains over what is left. From the second on, it is filtered as usual.
_BLANK = (0.15, 0.3)
#: The greatest strength in the training examples. The network knows nothing of greater ones.
MOST_STRENGTH = 2.5
# A scene is left alone unless it is forecast to save the first of these shares, and is filtered in full from the
# second on. On filmed scenes that save little, the forecast errs low.
WORTH_WHILE = (0.002, 0.008)
# Noise sigmas, in 8-bit levels, of heavily compressed and of drawn video, where any change may tip the encoder either
# way.
_MARGIN_SIGMAS = (0.05, 0.15, 0.3, 0.5)
# The further saving that the forecast must promise at each of `_MARGIN_SIGMAS`, as a share of the cost.
_MARGINS = (0.04, 0.016, 0.016, 0)
# An encode that is near its source shows any change, even new rounding. The network forecasts the usual example, but
# under a squared error of 1, one in ten grows by 6 to 20%. So the forecast must promise this much more at that error,
# and more in proportion below it.
_TRANSPARENCY_MARGIN = 0.015
# Taps with which forecasts are smoothed across tiles. Each is made from one small patch, which says little of its tile.
_NEIGHBOURS = np.array([1, 2, 1]) / 4
# Over this range of sigmas, in 8-bit levels, the strength rises to its greatest whatever the forecast says. Such noise
# is visible, and the training examples have little of it.
NOISY = (1.4, 2.0)
# How far a tile's strength follows its own forecast rather than the whole picture's. The network learned from whole
# pictures.
_OWN_SAY = 0.5
# The range of speeds, in pixels a frame, over which `FAST` rises from 0 to 1. The training examples are mostly slower.
_FAST = (4, 14)
# The share of the predicted `HELP` that is dropped at full speed, where motion blur lowers the gain.
_DOUBT_WHEN_FAST = 0.7
# Limits on the natural logarithm of noise over change, as an input. A user's --sigma may be anything.
_NOISE_RATIOS = (-5.0, 1.0)
USUAL_ERROR = "usual error"


@functools.cache
def shipped_weights() -> dict[str, Array]:
    with (resources.files(__package__) / "forecast.npz").open("rb") as file:
        return dict(np.load(file))


def input_names(codecs: Sequence[str]) -> list[str]:
    """Return the names of the inputs of a network that is trained on these encoders. Weight files hold them."""
    by_level = [f"{kind} {level}" for kind in ("change", "long change", "content", "noise") for level in range(3)]
    return [*by_level, *(features.NAMES[index] for index in features.OF_MOTION), USUAL_ERROR, *codecs]


def inputs_of(measured: Array, noise: PlaneNoise, target: Target, names: Sequence[str]) -> Array:
    """Return the named inputs as (rows, columns, inputs). Variances are logarithms against the usual error."""
    usual = 2 * np.log(target.quantisation_error)
    change, long_change, content = (
        _by_level(measured[..., first:]) for first in (features.CHANGE, features.LONG_CHANGE, features.CONTENT)
    )
    noise_levels = _by_level(np.log(band_variances(noise) + features.ENERGY_FLOOR).transpose(1, 2, 0))
    model = encoder_named(target.codec).rate_model
    codec = model.forecast_like if model and target.codec not in names else target.codec
    parts = (
        change - usual,
        long_change - change,
        content - usual,
        np.clip(noise_levels - change, *_NOISE_RATIOS),
        measured[..., features.OF_MOTION],
        np.broadcast_to([usual, 1, 0], (*measured.shape[:2], 3)),
    )
    # The last two columns are the flag of this encoder, and that of every other.
    column = {name: index for index, name in enumerate(input_names([codec]))}
    return np.concatenate(parts, axis=-1, dtype=np.float32).take([column.get(name, -1) for name in names], axis=-1)


def _by_level(bands: Array) -> Array:
    return bands[..., :9].reshape(*bands.shape[:2], 3, 3).mean(axis=-1)  # type: ignore[no-any-return]


def forecast(measured: Array, noise: PlaneNoise, target: Target, stride: int = 1) -> Array:
    """Return the forecast as (layers, rows, columns).

    It uses einsum and not matmul, since BLAS may sum in an order that depends on its threads.
    """
    weights = shipped_weights()
    inputs = np.clip(
        inputs_of(measured, noise, target, weights["inputs"].tolist()), weights["lowest"], weights["highest"]
    )
    hidden = np.tanh(np.einsum("yxi,ih->yxh", inputs, weights["first"]) + weights["first_bias"])
    layers = np.einsum("yxh,ho->oyx", hidden, weights["second"]) + weights["second_bias"][:, None, None]
    layers[[LUMA_ERROR, CHROMA_ERROR]] += 2 * np.log(target.quantisation_error)
    layers[[LUMA_ERROR, CHROMA_ERROR, COST, HARM]] = np.exp(layers[[LUMA_ERROR, CHROMA_ERROR, COST, HARM]])
    layers[[HELP, HARM]] *= layers[COST]
    fast = ramp(features.speed_of(measured) / stride, _FAST)
    layers[HELP] *= 1 - _DOUBT_WHEN_FAST * fast
    detail = np.exp(_by_level(measured[..., features.CONTENT :])[..., -1]) / target.quantisation_error**2
    return smoothed(np.concatenate([layers, [fast, detail]]))


def smoothed(layers: Array) -> Array:
    """Smooth along the last two axes."""
    before, own, after = _NEIGHBOURS
    for _ in range(2):
        padded = np.concatenate([layers[..., :1], layers, layers[..., -1:]], axis=-1)
        layers = (before * padded[..., :-2] + own * padded[..., 1:-1] + after * padded[..., 2:]).swapaxes(-1, -2)
    return layers


def predicted_error(layers: Array, sigma: float) -> PredictedError:
    """Choose each tile's strength from the forecast's `layers`. `sigma` is that of luma's noise.

    A tile gets about the strength at which its cost is least, but only if the whole picture gains enough.
    """
    own, common = (
        np.clip(each[HELP] / (2 * each[HARM]), 0, MOST_STRENGTH**0.5) for each in (layers, layers.sum(axis=(1, 2)))
    )
    root = common + _OWN_SAY * (own - common)
    saving = (layers[HELP] * own - layers[HARM] * own**2).sum() / layers[COST].sum()
    saving -= np.interp(sigma, _MARGIN_SIGMAS, _MARGINS) + _TRANSPARENCY_MARGIN / layers[LUMA_ERROR].mean()
    strength = np.maximum((root * ramp(saving, WORTH_WHILE)) ** 2, MOST_STRENGTH * ramp(sigma, NOISY))
    shown = float(ramp(layers[DETAIL].mean(), _BLANK))
    return PredictedError(layers[[LUMA_ERROR, CHROMA_ERROR]], strength * shown, float(layers[FAST].mean()), shown)
