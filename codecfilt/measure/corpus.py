"""The measurements of many files, summed up: as figures, as sentences and as CSV."""

import csv
import io
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from codecfilt.measure import tables
from codecfilt.measure.findings import CONFIDENCE, METRICS
from codecfilt.measure.ladder import CLEAN, FILTERED, PLAIN

#: The metric that sentences and charts lead with. It is the hardest on a denoiser, since blur earns nothing.
LEADING = "psnr_y"
_NOISE_LEVELS = ("clean", "light", "heavy")

File = dict[str, Any]


@dataclass(frozen=True)
class Corpus:
    """Says what `measure_savings` found of several files. docs/formats.md describes the fields."""

    #: For each file, `Measurement.to_dict` with an `error` of None; or its `source`, `error` and `error_code`.
    files: list[File]
    summary: dict[str, Any]

    @classmethod
    def of(cls, files: list[File]) -> "Corpus":
        return cls(files, _summary(files))

    @property
    def measured(self) -> list[File]:
        return [each for each in self.files if not each["error"]]

    @property
    def errors(self) -> list[str]:
        return [each["error"] for each in self.files if each["error"]]

    def to_dict(self) -> dict[str, Any]:
        """Return the result as JSON values: what `--json` writes."""
        return dict(vars(self))


def percent_of(file: File, metric: str = LEADING) -> float | None:
    return file["bd_rate"].get(metric, {}).get("percent")  # type: ignore[no-any-return]


def sigma_of(file: File) -> float | None:
    return file["noise"] and file["noise"]["y"]["sigma"]  # type: ignore[no-any-return]


def _spread(files: Sequence[File], metric: str) -> dict[str, Any]:
    """Sum up the BD-rates by one metric. A clip whose curves cannot be compared has none, and is only counted."""
    rated = [each for each in files if percent_of(each, metric) is not None]
    rates = np.array([percent_of(each, metric) for each in rated], float)
    found: dict[str, Any] = dict.fromkeys(("mean", "median", "best", "worst", "weighted_mean", "interval"))
    if rated:
        sizes = [statistics.fmean(point[PLAIN]["bytes"] for point in each["points"]) for each in rated]
        values = rates.mean(), np.median(rates), rates.min(), rates.max(), np.average(rates, weights=sizes)
        found |= zip(found, map(float, values), strict=False)
    if len(rated) > 1:
        margin = stdtrit(len(rated) - 1, (1 + CONFIDENCE) / 2) * rates.std(ddof=1) / len(rated) ** 0.5
        found["interval"] = [found["mean"] - float(margin), found["mean"] + float(margin)]
    return found | {"clips": len(rated), "clips_without": len(files) - len(rated)}


def _summary(all_files: Sequence[File]) -> dict[str, Any]:
    files = [each for each in all_files if not each["error"]]
    seconds = {way: sum(each["processor_time"][way] for each in files) for way in (PLAIN, FILTERED)}
    by_level = {level: [f for f in files if f["noise"] and f["noise"]["verdict"] == level] for level in _NOISE_LEVELS}
    splits = {m: [f["split"][m] for f in files if m in (f["split"] or {})] for m in METRICS}
    return {
        "measured": len(files),
        "failed": len(all_files) - len(files),
        "bd_rate": {metric: _spread(files, metric) for metric in METRICS},
        "processor_time": seconds | {"ratio": seconds[FILTERED] / seconds[PLAIN] if seconds[PLAIN] else None},
        "by_noise": {
            level: {"clips": len(some), "bd_rate": {metric: _spread(some, metric)["mean"] for metric in METRICS}}
            for level, some in by_level.items()
            if some
        },
        "split": {
            metric: {part: statistics.fmean(each[part] for each in some) for part in some[0]}
            for metric, some in splits.items()
            if some
        }
        or None,
    }


def change_text(percent: float) -> str:
    return f"{abs(percent):.0f}% {'smaller' if percent <= 0 else 'larger'}"


def sentence(corpus: Corpus) -> str:
    rates, ratio = corpus.summary["bd_rate"][LEADING], corpus.summary["processor_time"]["ratio"]
    if rates["mean"] is None:
        return "No clip has a saving at equal quality, which needs two CRFs or more and curves that overlap."
    cost = f", for {ratio:.1f} times the processor time" if ratio else ""
    clips = f"{rates['clips']} clip{'s' * (rates['clips'] != 1)}"
    return (
        f"On {clips}, codecfilt made files {change_text(rates['mean'])} on average than a plain encode of equal quality"
        f"{cost}; the best was {change_text(rates['best'])}, and the worst {change_text(rates['worst'])}."
    )


def _percent(value: float | None) -> str:
    return "-" if value is None else f"{value:+.1f}%"


def clip_table(corpus: Corpus) -> list[list[str]]:
    rows = [["BD-rate of", "noise", *METRICS.values()]]
    for each in corpus.measured:
        sigma = "" if sigma_of(each) is None else f"{sigma_of(each):.1f}"
        rows.append([each["source"], sigma, *(_percent(percent_of(each, metric)) for metric in METRICS)])
    return rows


def summary_table(corpus: Corpus) -> list[list[str]]:
    rows = [["BD-rate by", "mean", "95% interval", "median", "worst", "weighted by bytes", "clips"]]
    for metric, each in corpus.summary["bd_rate"].items():
        interval = " to ".join(map(_percent, each["interval"] or [None]))
        others = (_percent(each[name]) for name in ("median", "worst", "weighted_mean"))
        rows.append([METRICS[metric], _percent(each["mean"]), interval, *others, str(each["clips"])])
    return rows


def remarks(corpus: Corpus) -> list[str]:
    levels, split = corpus.summary["by_noise"].items(), (corpus.summary["split"] or {}).get(LEADING)
    by_noise = "; ".join(
        f"{level} {_percent(each['bd_rate'][LEADING])} ({each['clips']} of the clips)" for level, each in levels
    )
    lines = [f"Mean BD-rate by PSNR for each level of noise: {by_noise}."] if by_noise else []
    if without := corpus.summary["bd_rate"][LEADING]["clips_without"]:
        lines.append(f"{without} of the clips have no BD-rate by PSNR, and are left out of those figures.")
    return lines + ([tables.split_text(split["filter"], split["frame_types"])] if split else [])


def method(corpus: Corpus) -> str:
    if not (files := corpus.measured):
        return "No file could be measured."
    crfs, sampled = ", ".join(str(point["crf"]) for point in files[0]["points"]), sum(each["sampled"] for each in files)
    reference = (
        "a clean copy of the clip"
        if files[0]["scored_against"] == CLEAN
        else "the clip itself, so that noise which was removed counts as damage"
    )
    codecs = ", ".join(sorted({each["codec"] for each in files}))
    excerpts = f" {sampled} of the clips are long, and were measured on excerpts." * bool(sampled)
    return (
        f"Each clip was encoded by {codecs} at CRF {crfs}: once as it is, and once through codecfilt. Each encode was "
        f"scored against {reference}. The BD-rate is the mean change in size at equal quality, so negative is a "
        f"saving.{excerpts} The interval is for the mean over footage of which these clips are a random sample. The "
        "processor time is that of decoding, filtering and encoding up to 240 frames of each clip at one CRF."
    )


def csv_text(corpus: Corpus) -> str:
    """Return a row for each file and CRF, and one for each file that failed."""
    figures = ("bytes", "bitrate", *METRICS)
    columns = ["source", "title", "codec", "noise_sigma", "crf", "saving"]
    columns += [
        *(f"{way}_{name}" for way in (PLAIN, FILTERED) for name in figures),
        *(f"bd_rate_{m}" for m in METRICS),
        "error",
    ]
    writer = csv.DictWriter(text := io.StringIO(), columns, lineterminator="\n")
    writer.writeheader()
    for each in corpus.files:
        texts = {name: tables.as_text(each.get(name)) for name in ("source", "title", "codec", "error")}
        for point in each.get("points") or [None]:
            writer.writerow(texts | (_figures(each, point, figures) if point else {}))
    return text.getvalue()


def _figures(file: File, point: dict[str, Any], names: Sequence[str]) -> dict[str, Any]:
    own = {"noise_sigma": sigma_of(file), "crf": point["crf"], "saving": point["saving"]}
    encodes = {f"{way}_{name}": point[way][name] for way in (PLAIN, FILTERED) for name in names}
    return own | encodes | {f"bd_rate_{metric}": percent_of(file, metric) for metric in METRICS}
