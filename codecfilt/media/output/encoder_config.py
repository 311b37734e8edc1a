"""An encoder with its rate and options, whatever video it gets."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from codecfilt.core import parsing
from codecfilt.core.encoders import Encoder
from codecfilt.core.keyframes import KeyframeRule
from codecfilt.core.settings import Settings
from codecfilt.core.target import Target

# The options, and the keys in x264-params and its kin, that decide or limit a software encoder's rate.
_RATE_KEYS = {"crf", "qp", "b", "bitrate", "tbr", "maxrate", "vbv-maxrate", "mbr"}
# With any of these, the user has set up the B-frames, the lookahead that weighs them, or a format that limits them.
_FRAME_TYPE_KEYS = set(
    """bf bframes b_strategy b-adapt no-b-adapt b-bias b-pyramid mbtree no-mbtree qp qpfile intra-refresh bluray-compat
    avcintra-class x264opts sync-lookahead""".split()  # noqa: SIM905
)
_PROFILES_WITHOUT_B_FRAMES = ("baseline", "constrained_baseline", "66")
_LEAST_LOOKAHEAD = 10  # frames, as in x264's veryfast. Whoever asks for fewer wants a low delay
_MOST_LEAST_INTERVAL = 25  # x264's default for min-keyint: a tenth of the interval, up to about a second


@dataclass(frozen=True)
class Rate:
    """Says what an encoder aims at. With none of these, it keeps to its default CRF."""

    crf: float | None = None
    #: In bits a second.
    bitrate: int | None = None
    two_pass: bool = False
    #: The goals for which a search fills in the fields above: a mean VMAF, or the bytes of the whole file.
    vmaf: float | None = None
    size: int | None = None
    #: The VMAF that each scene is to reach, with a CRF of its own.
    min_vmaf: float | None = None

    @classmethod
    def of(cls, settings: Settings) -> "Rate":
        return cls(settings.crf, settings.bitrate, settings.two_pass, settings.vmaf, settings.size, settings.min_vmaf)

    @property
    def score(self) -> float | None:
        """Return the VMAF that a search aims at, as a mean or as a floor."""
        return self.vmaf or self.min_vmaf


@dataclass(frozen=True)
class EncoderConfig:
    encoder: Encoder
    rate: Rate = Rate()
    preset: str | None = None
    #: FFmpeg's options of the encoder: the user's, and those that a pass or a chunk adds.
    options: Mapping[str, str] = field(default_factory=dict)
    #: The level at which SVT-AV1 makes film grain of its own; 0 for none.
    grain_level: int = 0

    @classmethod
    def of(cls, encoder: Encoder, settings: Settings) -> "EncoderConfig":
        level = settings.grain if isinstance(settings.grain, int) else 0
        return cls(encoder, Rate.of(settings), settings.preset, dict(settings.encoder_options or {}), level)

    def with_params(self, params: str) -> "EncoderConfig":
        """Return the config with more in x264-params or its kin. The user's own go last, and so take precedence."""
        assert self.encoder.params
        key = self.encoder.params.option
        return replace(self, options={**self.options, key: ":".join(filter(None, (params, self.options.get(key))))})

    def with_defaults(self, options: Mapping[str, str]) -> "EncoderConfig":
        """Return the config with these options, as far as the user has not set them."""
        key = self.encoder.params.option if self.encoder.params else ""
        plain = {
            name: value for name, value in options.items() if name != key and not (name == "preset" and self.preset)
        }
        config = replace(self, options=plain | dict(self.options))
        return config.with_params(options[key]) if key in options else config

    @property
    def fixed_interval(self) -> int | None:
        """Return the frames from keyframe to keyframe, if an option sets that."""
        return self._number("g", "keyint")

    @property
    def all_options(self) -> dict[str, str]:
        """Return the options together with those inside x264-params and its kin."""
        params = self.options.get(self.encoder.params.option, "") if self.encoder.params else ""
        inner = (part.partition("=") for part in params.split(":"))
        return {**self.options} | {key.strip(): value.strip() for key, _, value in inner if key}

    @property
    def maxrate(self) -> int:
        """Return the cap in bits a second, or 0."""
        return parsing.bitrate(self.options.get("maxrate", 0), "maxrate")

    @property
    def crf(self) -> float | None:
        """Return the CRF that the encoder will use, or None if it has a bitrate. A fixed quantiser counts as a CRF."""
        given, encoder = self.all_options, self.encoder
        for key in ("qp", "crf"):
            if re.fullmatch(r"\d+\.?\d*", given.get(key, "")) and encoder.crf_range:
                return min(float(given[key]), encoder.crf_range[1])
        if self.rate.crf is not None:
            return self.rate.crf
        return None if self.rate.bitrate or {"b", "bitrate", "tbr"} & set(given) else encoder.default_crf

    @property
    def is_lossless(self) -> bool:
        is_asked = self.all_options.get("lossless", "0") not in ("0", "false")
        return is_asked or (self.crf is not None and self.crf == self.encoder.lossless_crf)

    @property
    def has_rate(self) -> bool:
        """Return whether any quality, size, bitrate or cap has been asked for."""
        return bool(self.rate != Rate() or _RATE_KEYS & set(self.all_options) or self.is_lossless)

    @property
    def is_low_latency(self) -> bool:
        """Return whether the encoder was told to hold no frame back."""
        tune = self.options.get("tune", "").replace("-", "")
        return (
            "zerolatency" in tune
            or self.options.get("deadline") == "realtime"
            or self.all_options.get("pred-struct") == "1"
        )

    def _number(self, *keys: str) -> int | None:
        """Return the value of the last of these options that is given as an integer."""
        given = {key.replace("_", "-"): value for key, value in self.all_options.items()}
        values = [given[key] for key in keys if re.fullmatch(r"-?\d+", given.get(key, ""))]
        return int(values[-1]) if values else None

    @property
    def keyframe_rule(self) -> KeyframeRule:
        given, interval = self.all_options, max(self._number("g", "keyint") or self.encoder.keyframe_interval, 1)
        least = self._number("keyint-min", "min-keyint") or min(max(interval // 10, 1), _MOST_LEAST_INTERVAL)
        ignores_cuts = self._number("sc-threshold", "scenecut") == 0 or "no-scenecut" in given
        return KeyframeRule(None if given.get("keyint") == "infinite" else interval, None if ignores_cuts else least)

    @property
    def can_be_steered(self) -> bool:
        """Return whether no option sets up B-frames, forbids them or asks for a low delay."""
        given, lookahead = self.all_options, self._number("rc-lookahead")
        keys = {key.replace("_", "-") for key in given} | set(given)
        return (
            (given.get("preset") or self.preset or "medium") in self.encoder.steerable_presets
            and not keys & _FRAME_TYPE_KEYS
            and given.get("profile", "").lower() not in _PROFILES_WITHOUT_B_FRAMES
            and (lookahead is None or lookahead >= _LEAST_LOOKAHEAD)
            and not (self.is_low_latency or self.is_lossless)
        )

    @property
    def tuning_target(self) -> Target | None:
        """Return what the filter works for under --tune-for auto: None without a CRF or a model of the encoder."""
        is_modelled = self.encoder.rate_model and not self.is_lossless
        return Target(self.encoder.name, self.crf) if is_modelled and self.crf is not None else None
