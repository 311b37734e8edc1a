"""The measurements of many files as one page without scripts, for someone who has not seen the command."""

import html
from collections.abc import Sequence
from importlib import resources
from string import Template

import numpy as np
from matplotlib.ticker import MaxNLocator

from codecfilt.measure import corpus as summing
from codecfilt.measure.corpus import Corpus, File, percent_of, sigma_of
from codecfilt.measure.findings import METRICS
from codecfilt.measure.ladder import FILTERED, PLAIN

_WIDTH, _HEIGHT = 360, 230  # of a plot, in units that are pixels on a phone
_LEFT, _BOTTOM, _MARGIN = 48, 36, 12
_CURVE_METRICS = ("psnr_y", "vmaf")

Point = tuple[float, float, str]  # x, y, and the text that shows under the pointer


def _text(value: object) -> str:
    return html.escape("".join(letter if letter.isprintable() else "\ufffd" for letter in str(value)))


def _ticks(values: Sequence[float]) -> list[float]:
    return list(MaxNLocator(4).tick_values(min(values), max(max(values), min(values) + 1e-3)))


def _plot(series: dict[str, list[Point]], across: str, up: str, joined: bool) -> str:
    """Return an SVG. The keys of `series` are classes of the style sheet."""
    xs, ys = (_ticks([point[axis] for points in series.values() for point in points]) for axis in (0, 1))  # type: ignore[misc]

    def at(x: float, y: float) -> tuple[float, float]:
        column = np.interp(x, (xs[0], xs[-1]), (_LEFT, _WIDTH - 2 * _MARGIN))
        return round(float(column), 1), round(float(np.interp(y, (ys[0], ys[-1]), (_HEIGHT - _BOTTOM, _MARGIN))), 1)

    parts = [f"<text x={(_WIDTH + _LEFT) // 2} y={_HEIGHT - 3} class=middle>{across}</text>"]
    parts.append(f'<text transform="translate(11 {(_HEIGHT - _BOTTOM) // 2}) rotate(-90)" class=middle>{up}</text>')
    for value in ys:
        (left, y), right = at(xs[0], value), at(xs[-1], value)[0]
        parts.append(
            f'<path class=grid d="M{left} {y}H{right}"/><text x={left - 4} y={y + 4} class=end>{value:g}</text>'
        )
    parts += [f"<text x={at(value, ys[0])[0]} y={_HEIGHT - _BOTTOM + 15} class=middle>{value:g}</text>" for value in xs]
    for kind, points in series.items():
        places = [(*at(x, y), _text(title)) for x, y, title in points]
        parts += [f'<polyline class={kind} points="{" ".join(f"{x},{y}" for x, y, _ in places)}"/>'] * joined
        parts += [f"<circle class={kind} cx={x} cy={y} r=3.5><title>{title}</title></circle>" for x, y, title in places]
    return f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role=img aria-label="{up} against {across}">{"".join(parts)}</svg>'


def _curves(file: File) -> str:
    plots = []
    for metric in (each for each in _CURVE_METRICS if file["points"][0][PLAIN][each] is not None):
        series = {
            way: [(point[way]["bitrate"] / 1000, point[way][metric], f"CRF {point['crf']}") for point in file["points"]]
            for way in (PLAIN, FILTERED)
        }
        plots.append(_plot(series, "kb/s", METRICS[metric], joined=True))
    key = "<p class=key><b class=plain>plain</b> and <b class=filtered>codecfilt</b>"
    return f"<div class=plots>{''.join(plots)}</div>{key}"


def _bars(files: list[File]) -> str:
    """Return a row for each clip, from the largest saving down, which opens to its curves."""
    savings = [-(percent_of(each) or 0) for each in files]
    least, span = min(0, *savings), max(0, *savings) - min(0, *savings) or 1
    rows = []
    for saving, each in sorted(
        zip(savings, files, strict=True), key=lambda pair: (percent_of(pair[1]) is None, -pair[0])
    ):
        place = f"margin-left:{(min(saving, 0) - least) / span:.1%};width:{abs(saving) / span:.1%}"
        figure, why = f"{saving:.0f}%", each["bd_rate"][summing.LEADING]["reason"]
        rows.append(
            f"<details><summary><span class=name>{_text(each['source'])}</span>"
            f'<span class=track><i class={"saved" if saving >= 0 else "grown"} style="{place}"></i></span>'
            f"<span class=figure>{'none' if why else figure}</span></summary>"
            f"{f'<p>There is no saving at equal quality, since {_text(why)}.' if why else ''}{_curves(each)}</details>"
        )
    return "".join(rows)


def _by_noise(files: list[File]) -> str:
    figures = ((sigma_of(each), percent_of(each), each["source"]) for each in files)
    points = [(sigma, -percent, name) for sigma, percent, name in figures if sigma is not None and percent is not None]
    return _plot({FILTERED: points}, "noise (sigma, in 8-bit levels)", "saving in %", joined=False) if points else ""


def html_page(corpus: Corpus, command: str) -> str:
    header, *rows = ([_text(cell) for cell in row] for row in summing.summary_table(corpus))
    failures = "".join(f"<li>{_text(error)}" for error in corpus.errors)
    return Template(resources.files(__package__).joinpath("corpus.html").read_text("utf-8")).substitute(
        sentence=_text(summing.sentence(corpus)),
        bars=_bars(corpus.measured) if corpus.measured else "",
        by_noise=_by_noise(corpus.measured),
        remarks=" ".join(map(_text, summing.remarks(corpus))),
        table="<tr><th>" + "<th>".join(header) + "".join("<tr><td>" + "<td>".join(row) for row in rows),
        failures=failures and f"<h2>Files that could not be measured</h2><ul>{failures}</ul>",
        method=_text(summing.method(corpus)),
        command=_text(command),
    )
