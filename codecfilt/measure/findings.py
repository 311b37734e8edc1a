"""From the ladder's tallies to figures and a recommendation."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from scipy.special import stdtrit

from codecfilt.core.arrays import Array
from codecfilt.measure import curves
from codecfilt.measure.ladder import CLEAN, FILTERED, PLAIN, SOURCE, Ladder, Tally

METRICS = {"psnr_y": "PSNR", "ssim": "SSIM", "vmaf": "VMAF", "vmaf_neg": "VMAF-NEG", "xpsnr": "XPSNR"}
# The least saving, as a share, that is recommended. One CRF step gives or takes about 12%.
_WORTHWHILE = 0.05
# At equal CRF, a filtered encode may be this many dB further from the clean clip before that counts as harm.
_HARM_DB = 0.2
CONFIDENCE = 0.95  # this is the usual level for an interval
_LEFT_ALONE = "Don't bother: no frame was filtered, so the result is that of a plain encode."


@dataclass(frozen=True)
class Measurement:
    """Says what `measure_savings` found. docs/formats.md describes the fields."""

    source: str
    title: str | None
    reference: str | None
    added_noise: str | None
    #: What the scores in `points` are taken against: "clean" or "source".
    scored_against: str
    codec: str
    #: Frames that were counted, and those of the whole video.
    frames: int
    total_frames: int
    sampled: bool
    points: list[dict[str, Any]]
    #: By metric, against what `scored_against` names.
    bd_rate: dict[str, Any]
    equal_quality: dict[str, Any]
    #: The same BD-rates for each chain of `compare`.
    compared_bd_rate: dict[str, dict[str, Any]]
    #: With `split`, by metric: the points of the BD-rate that the `filter` gives alone, and those that the
    #: `frame_types` add.
    split: dict[str, Any] | None
    #: Frames a second of each chain alone.
    speeds: dict[str, float]
    noise: dict[str, Any] | None
    recommendation: str
    settings: dict[str, Any]
    warnings: list[str]
    notices: list[dict[str, Any]]
    #: Only among several files: the processor's seconds for a `plain` and a `filtered` run over some frames, at one
    #: `crf`.
    processor_time: dict[str, float] | None = None
    _tallies: dict[tuple[str, float], Tally] = field(default_factory=dict, repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as JSON values: what `--json` writes."""
        return {item.name: getattr(self, item.name) for item in fields(self) if not item.name.startswith("_")}


def summarise(
    ladder: Ladder, crfs: Sequence[float], sampled_share: float | None, described: dict[str, Any], splits: bool
) -> Measurement:
    """Return the findings. `sampled_share` is the share of the frames that was read, unless that was all."""
    assert ladder.encoding is not None
    counts = np.array(ladder.excerpt_frames)
    clean = CLEAN in ladder.tallies[PLAIN, crfs[0]].series
    total = round(counts.sum() / (sampled_share or 1))  # --pre-vf may have changed the number of frames
    points = []
    for crf in crfs:
        plain = np.array(ladder.tallies[PLAIN, crf].excerpt_bytes)
        rows = {
            label: _row(ladder.tallies[label, crf], plain, counts, total, float(ladder.encoding.info.rate))
            for label in ladder.chains
        }
        compared = {ladder.chains[label]: row for label, row in rows.items() if label not in (PLAIN, FILTERED)}
        points.append(
            {
                "crf": crf,
                "tuned_for": ladder.tuned_for[crf],
                "filtered_share": ladder.filtered_share(crf),
                "saving": rows[FILTERED]["saving"],
                PLAIN: rows[PLAIN],
                FILTERED: rows[FILTERED],
                "compare": compared,
            }
        )
    pairs = {
        metric: [[(point[label]["bytes"], point[label][metric]) for point in points] for label in (PLAIN, FILTERED)]
        for metric in METRICS
        if points[0][PLAIN][metric] is not None
    }
    bd_rate = {metric: curves.bd_rate(*pair) for metric, pair in pairs.items()}
    others = {
        chain: {
            metric: curves.bd_rate(
                plain_curve, [(p["compare"][chain]["bytes"], p["compare"][chain][metric]) for p in points]
            )
            for metric, (plain_curve, _) in pairs.items()
        }
        for chain in points[0]["compare"]
    }
    noise = ladder.noise.result()
    return Measurement(
        scored_against=CLEAN if clean else SOURCE,
        codec=ladder.encoding.encoder.name,
        frames=int(counts.sum()),
        total_frames=total,
        sampled=bool(sampled_share),
        points=points,
        bd_rate=bd_rate,
        compared_bd_rate=others,
        split=_split(bd_rate, others[ladder.chains[FILTERED]]) if splits else None,
        equal_quality={metric: curves.equal_quality_saving(*pair) for metric, pair in pairs.items()},
        speeds={
            chain: ladder.frames_done / ladder.stopwatch.seconds[label]
            for label, chain in ladder.chains.items()
            if label != PLAIN
        },
        noise=noise.to_dict() if noise else None,
        recommendation=(recommend if clean else recommend_without_reference)(points, bd_rate),
        _tallies=ladder.tallies,
        **described,
    )


def _split(both: dict[str, Any], filter_alone: dict[str, Any]) -> dict[str, Any]:
    pairs = {metric: (both[metric]["percent"], filter_alone[metric]["percent"]) for metric in both}
    return {
        metric: {"filter": pair[1], "frame_types": pair[0] - pair[1]}
        for metric, pair in pairs.items()
        if None not in pair
    }


def _row(tally: Tally, plain: Array, counts: Array, total: int, rate: float) -> dict[str, Any]:
    sizes = np.array(tally.excerpt_bytes)
    per_frame = float(sizes.sum() / counts.sum())
    row: dict[str, Any] = {
        "bytes": round(per_frame * total),
        "bitrate": round(8 * per_frame * rate),
        "saving": float(1 - sizes.sum() / plain.sum()),
        "cambi": float(np.mean(tally.cambi)) if tally.cambi else None,
    }
    if len(sizes) > 1:
        row["bytes_interval"] = [round(total * end) for end in _interval_of_ratio(sizes, counts)]
        row["saving_interval"] = [1 - end for end in reversed(_interval_of_ratio(sizes, plain))]
    scores = {
        reference: {"reference": reference}
        | {m: float(np.mean(series[m])) if m in series else None for m in (*METRICS, "ssim_y")}
        for reference, series in tally.series.items()
    }
    return row | (scores.get(CLEAN) or scores[SOURCE] | {"against_filtered": scores[FILTERED]})


def recommend_without_reference(points: list[dict[str, Any]], bd_rate: dict[str, Any]) -> str:
    """Return advice where scores are against the source.

    Removed noise then counts as damage, so savings are lower bounds.
    """
    percent, best = bd_rate["psnr_y"]["percent"], max(points, key=lambda point: point["saving"])
    at_crf = f"at CRF {best['crf']} it saves {best['saving']:.0%}"
    if not any(point.get("filtered_share", 1) for point in points):
        return _LEFT_ALONE
    if percent is not None and percent <= -100 * _WORTHWHILE:
        return f"Denoise: {at_crf}, and at equal PSNR against the source {-percent:.0f}%."
    if best["saving"] < _WORTHWHILE:
        return f"Don't bother: denoising saves under {_WORTHWHILE:.0%} at every CRF tried."
    if percent is None:
        return f"Denoise: {at_crf}. Look at the result: there is no BD-rate, since {bd_rate['psnr_y']['reason']}."
    return (
        f"Don't bother, unless you want the noise gone: {at_crf}, but at equal PSNR against the source "
        f"the size changes by {percent:+.0f}%."
    )


def recommend(points: list[dict[str, Any]], bd_rate: dict[str, Any]) -> str:
    def gain(point: dict[str, Any]) -> float:
        return float(point[FILTERED]["psnr_y"] - point[PLAIN]["psnr_y"])

    saving, percent = [point for point in points if point["saving"] >= _WORTHWHILE], bd_rate["psnr_y"]["percent"]
    if percent is None or percent > -100 * _WORTHWHILE:  # else smaller at equal quality, whatever a CRF gives
        harmless = [point for point in saving if gain(point) > -_HARM_DB]
        if saving and not harmless:
            return "Don't bother: denoising makes the file smaller here only by losing detail, as a higher CRF would."
        saving = harmless
    if not saving:
        better = max(points, key=gain)
        if gain(better) > _HARM_DB:
            return (
                f"Denoise for quality, not size: at CRF {better['crf']} it "
                f"is {gain(better):.1f} dB nearer the clean clip."
            )
        return f"Don't bother: denoising saves under {_WORTHWHILE:.0%} at every CRF tried."
    best = max(saving, key=lambda point: point["saving"])
    text = f"Denoise: at CRF {best['crf']} it saves {best['saving']:.0%}"
    text += f" and moves {gain(best):+.1f} dB against the clean clip"
    idle = next((point for point in points if point["crf"] > saving[-1]["crf"]), None)
    return text + (f"; from CRF {idle['crf']} up, don't bother." if idle else ".")


def _interval_of_ratio(numerators: Array, denominators: Array) -> tuple[float, float]:
    """Return a 95% interval for sum(numerators) / sum(denominators) over the whole video, from each excerpt's part."""
    count, ratio = len(numerators), numerators.sum() / denominators.sum()
    error = np.std(numerators - ratio * denominators, ddof=1) / (np.sqrt(count) * denominators.mean())
    margin = stdtrit(count - 1, (1 + CONFIDENCE) / 2) * error
    return float(max(ratio - margin, 0)), float(ratio + margin)
