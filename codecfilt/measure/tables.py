"""A measurement as rows and sentences, for the terminal, CSV and the page alike."""

import csv
import io
from collections.abc import Iterator
from typing import Any

from codecfilt.measure.findings import METRICS, Measurement
from codecfilt.measure.ladder import CLEAN, FILTERED, PLAIN

_DIGITS = {"psnr_y": 2, "ssim": 4, "vmaf": 1, "vmaf_neg": 1, "xpsnr": 2}
# In the CSV, XPSNR comes last, so that scripts which count columns find the others where they were.
_OLDER = [metric for metric in METRICS if metric != "xpsnr"]
_WITHOUT_REFERENCE = (
    "Against the source, scores count removed noise as damage: a saving at equal quality is real, and may be more.",
    "Against the filtered video, they show what the encoder lost of it, and cannot show detail that the filter lost.",
)


def encodes(result: Measurement) -> Iterator[tuple[float, str, dict[str, Any]]]:
    """Yield the CRF, the chain's name, and its figures."""
    for point in result.points:
        for name, row in (
            (PLAIN, point[PLAIN]),
            (result.settings["filter"], point[FILTERED]),
            *(
                (f"{name} alone" if name == result.settings["filter"] else name, row)
                for name, row in point["compare"].items()
            ),
        ):
            yield point["crf"], name, row


def _scores(row: dict[str, Any]) -> list[dict[str, Any]]:
    return [row, *([row["against_filtered"]] if "against_filtered" in row else [])]


def main_table(result: Measurement) -> list[list[str]]:
    rows = [["chain", "CRF", "bytes", "kb/s", "saving", "scored against", *METRICS.values(), "fps"]]
    for crf, name, row in encodes(result):
        speed = f"{result.speeds[name]:.1f}" if name in result.speeds else ""
        sizes = [
            name,
            f"{crf:g}",
            f"{row['bytes']:,}",
            f"{row['bitrate'] / 1000:,.0f}",
            "" if name == PLAIN else f"{row['saving']:.1%}",
        ]
        for scores in _scores(row):
            values = ["-" if scores[metric] is None else f"{scores[metric]:.{_DIGITS[metric]}f}" for metric in METRICS]
            rows.append([*sizes, scores["reference"], *values, speed])
            sizes, speed = [""] * len(sizes), ""
    return rows


def heading(result: Measurement) -> str:
    frames = f"{result.frames} of {result.total_frames} frames sampled" if result.sampled else f"{result.frames} frames"
    clean = f"; clean reference: {result.reference}" if result.reference else ""
    added = f"; {result.added_noise} added, and the file itself is the clean reference" if result.added_noise else ""
    return f"{result.source}: {frames}, {result.codec}{clean}{added}"


def remarks(result: Measurement) -> list[str]:
    lines = [
        "Saving at equal CRF: "
        + ", ".join(f"{point['saving']:.0%} at {point['crf']}" for point in result.points)
        + ".",
        "That leaves out any change in quality. The saving at equal quality, below, allows for it.",
    ]
    shares = (f"{point['filtered_share']:.0%} at {point['crf']}" for point in result.points)
    lines.append(f"Frames that were filtered: {', '.join(shares)}.")
    if result.points[0][PLAIN]["cambi"] is not None:
        pairs = (f"{p[PLAIN]['cambi']:.1f} and {p[FILTERED]['cambi']:.1f} at {p['crf']}" for p in result.points)
        lines.append(f"Banding by CAMBI, which annoys from 5 on, plain and filtered: {', '.join(pairs)}.")
    for point in result.points if result.sampled else ():
        (least, most), (low, high) = point[FILTERED]["bytes_interval"], point[FILTERED]["saving_interval"]
        lines.append(
            f"Predicted for the whole at CRF {point['crf']}: {point[FILTERED]['bytes'] / 1e6:.1f} MB; "
            f"95% interval {least / 1e6:.1f} to {most / 1e6:.1f} MB, saving {low:.0%} to {high:.0%}."
        )
    reference = "clean clip" if result.scored_against == CLEAN else "source"
    for metric, bd in result.bd_rate.items():
        equal = result.equal_quality[metric]
        first = f"no BD-rate, since {bd['reason']}" if bd["percent"] is None else f"BD-rate {bd['percent']:+.1f}%"
        if equal["saving"] is None:
            second = equal["reason"]
        else:
            second = (
                f"saving at {equal['quality']:.{_DIGITS[metric]}f}: "
                f"{'at least ' * equal['at_least']}{equal['saving']:.0%}"
            )
        lines.append(f"At equal {METRICS[metric]} against the {reference}: {first}; {second}.")
    if result.split and (parts := result.split.get("psnr_y")):
        lines.append(split_text(parts["filter"], parts["frame_types"]))
    return lines if result.scored_against == CLEAN else [*lines, *_WITHOUT_REFERENCE]


def split_text(by_filter: float, by_frame_types: float) -> str:
    return f"By PSNR, the filter alone gives {by_filter:+.1f}%, and the frame types add {by_frame_types:+.1f} points."


def as_text(value: str | None) -> str:
    """Return a CSV cell that a spreadsheet shows as text, even if it starts like a formula."""
    return f"'{value}" if value and (value.lstrip().startswith(tuple("=+-@")) or value[0] in "\t\r") else value or ""


def csv_text(result: Measurement) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(
        ["source", "title", "codec", "chain", "crf", "bytes", "bitrate", "saving", "reference", *_OLDER, "fps", "xpsnr"]
    )
    for crf, name, row in encodes(result):
        for scores in _scores(row):
            names = map(as_text, (result.source, result.title, result.codec, name))
            sizes = row["bytes"], row["bitrate"], row["saving"]
            writer.writerow(
                [
                    *names,
                    crf,
                    *sizes,
                    scores["reference"],
                    *(scores[m] for m in _OLDER),
                    result.speeds.get(name),
                    scores["xpsnr"],
                ]
            )
    return text.getvalue()
