"""A measurement as one HTML page that needs no network."""

import base64
import io
from html import escape
from importlib import resources
from string import Template

import numpy as np
from matplotlib.figure import Figure
from matplotlib.image import imsave

from codecfilt.core.arrays import Array
from codecfilt.measure import tables
from codecfilt.measure.findings import METRICS, Measurement
from codecfilt.measure.ladder import FILTERED, PLAIN

_CROP = (120, 160)  # shown three times as large


def html_page(result: Measurement, command: str) -> str:
    header, *rows = tables.main_table(result)
    return Template(resources.files(__package__).joinpath("report.html").read_text("utf-8")).substitute(
        title=escape(result.title or result.source),
        heading=escape(tables.heading(result)),
        recommendation=escape(result.recommendation),
        table=_table_row("th", header) + "".join(_table_row("td", row) for row in rows),
        remarks="".join(f"<li>{escape(line)}</li>" for line in (*tables.remarks(result), *result.warnings)),
        curves=_svg(_curves(result)),
        frames=_svg(_per_frame(result)),
        sliders=_sliders(result),
        command=escape(command),
    )


def _table_row(tag: str, cells: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>\n"


def _data_url(data: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"


def _metrics(result: Measurement) -> list[str]:
    return [metric for metric in METRICS if result.points[0][PLAIN][metric] is not None]


def _curves(result: Measurement) -> Figure:
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    by_chain: dict[str, list[dict[str, float]]] = {}
    for _, name, row in tables.encodes(result):
        by_chain.setdefault(name, []).append(row)
    for axes, metric in zip(figure.subplots(1, len(_metrics(result)), squeeze=False)[0], _metrics(result), strict=True):
        for name, rows in by_chain.items():
            axes.semilogx(
                [row["bitrate"] / 1000 for row in rows],
                [row[metric] for row in rows],
                "o-",
                label=name.replace("$", r"\$"),
            )
        axes.set(xlabel="kb/s", title=f"{METRICS[metric]} against {result.scored_against}")
        axes.tick_params(which="minor", labelbottom=False)
    figure.axes[0].legend()
    return figure


def _per_frame(result: Measurement) -> Figure:
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    metrics = [metric for metric in _metrics(result) if metric in ("psnr_y", "vmaf")]
    for axes, metric in zip(figure.subplots(len(metrics), 1, sharex=True, squeeze=False)[:, 0], metrics, strict=True):
        for colour, point in enumerate(result.points):
            for label, style in ((PLAIN, ":"), (FILTERED, "-")):
                values = result._tallies[label, point["crf"]].series[result.scored_against][metric]
                axes.plot(values, style, color=f"C{colour}", linewidth=1, label=f"{label}, CRF {point['crf']}")
        axes.set_ylabel(f"{METRICS[metric]} against {result.scored_against}")
    figure.axes[-1].set_xlabel("sampled frame" if result.sampled else "frame")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right upper")
    return figure


def _telling_crops(picture: Array) -> dict[str, tuple[slice, slice]]:
    """Lost detail shows where there is most of it; noise and banding where there is little."""
    height, width = (min(pair) for pair in zip(_CROP, picture.shape, strict=False))
    places = [
        (slice(y, y + height), slice(x, x + width))
        for y in range(0, len(picture) - height + 1, max(height // 2, 1))
        for x in range(0, picture.shape[1] - width + 1, max(width // 2, 1))
    ]
    places.sort(key=lambda place: float(np.abs(np.diff(picture[place].astype(np.int16), axis=1)).sum()))
    return {"a detailed part": places[-1], "a calm part": places[len(places) // 4]}


def _svg(figure: Figure) -> str:
    figure.savefig(memory := io.BytesIO(), format="svg")
    return _data_url(memory.getvalue(), "svg+xml")


def _png(picture: Array) -> str:
    memory = io.BytesIO()
    imsave(memory, np.ascontiguousarray(picture), format="png")
    return _data_url(memory.getvalue(), "png")


def _sliders(result: Measurement) -> str:
    figures, crops = [], None
    for point in result.points:
        plain, filtered = (result._tallies[label, point["crf"]].still for label in (PLAIN, FILTERED))
        assert plain is not None and filtered is not None
        crops = crops or _telling_crops(filtered)
        for what, crop in crops.items():
            caption = f"CRF {point['crf']}, {what}: plain on the left, filtered on the right"
            figures.append(
                f'<figure><div class="pair"><img alt="filtered" src="{_png(filtered[crop])}">'
                f'<img alt="plain" class="before" src="{_png(plain[crop])}"></div>'
                f'<input type="range" value="50" aria-label="{caption}"><figcaption>{caption}</figcaption></figure>'
            )
    return "\n".join(figures)
