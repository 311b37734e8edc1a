"""PSNR, SSIM and VMAF by FFmpeg's own filters, with frames paired by their order."""

import contextlib
import gc
import json
import math
import shutil
import time
import weakref
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import av

from codecfilt.core import parsing, system
from codecfilt.core.errors import CodecfiltError
from codecfilt.media.graph import add_source
from codecfilt.media.video import VideoInfo

_LOG_SECONDS = 5  # far longer than any garbage collection takes
# Identical frames have no finite PSNR, and a few black ones would swamp the mean.
PSNR_CAP = 60.0
# VMAF's 4K model is used from this short and long side on, which lie about halfway from 1080p to 4K.
_4K_LEAST_SIDES = (1300, 2900)
_VMAF_LEAST_SIDE = 64  # its coarsest scale must still hold its filters
_CAMBI_LEAST_SIDE = 216  # libvmaf refuses a smaller picture
# CAMBI scores one frame in this many. Banding changes slowly, and this shares no factor with encoders' pyramids.
_CAMBI_EVERY = 7
_SCREEN = (1080, 1920)  # the short and the long side that the usual model was made for
# A warning is given if a 1080p screen enlarges the video by more than this. 720p stays under it, and its score changes
# by a point or two.
_SMALL = 1.6


def why_no_vmaf(info: VideoInfo) -> str | None:
    if "libvmaf" not in av.filter.filters_available:
        return "this build of PyAV lacks libvmaf"
    return (
        f"it needs frames of {_VMAF_LEAST_SIDE} pixels a side"
        if min(info.width, info.height) < _VMAF_LEAST_SIDE
        else None
    )


def vmaf_model(info: VideoInfo) -> str:
    large = all(side >= least for side, least in zip(sorted((info.width, info.height)), _4K_LEAST_SIDES, strict=True))
    return "vmaf_4k_v0.6.1" if large else "vmaf_v0.6.1"


def on_screen(info: VideoInfo, scale: str | None) -> VideoInfo:
    """Return the video at the size that --vmaf-scale has it scored at.

    `auto` fills a 1080p screen, and shrinks nothing.
    """
    if scale != "auto":
        width, height = parsing.size(scale, "--vmaf-scale") if scale else (info.width, info.height)
        return replace(info, width=width, height=height)
    shown = info.width * (info.aspect or 1), info.height
    factor = min(Fraction(side) / own for side, own in zip(_SCREEN, sorted(shown), strict=True))
    return (
        replace(info, width=2 * round(shown[0] * factor / 2), height=2 * round(shown[1] * factor / 2))
        if factor > 1
        else info
    )


def doubts(info: VideoInfo, scale: str | None) -> list[str]:
    """Return warnings where a score says less than it seems to."""
    found = []
    if not scale and on_screen(info, "auto").height > _SMALL * info.height:
        found.append(
            f"VMAF scores {info.width}x{info.height} as if seen from far away, so it will look worse than its score "
            "on a full screen; --vmaf-scale auto scores it as on a 1080p screen"
        )
    if info.is_hdr:
        found.append("VMAF's model is not made for HDR, and may miss banding; look at the result, or give --crf")
    return found


def _logged_frames(log: Path) -> list[dict[str, float]]:
    """Return libvmaf's scores. It writes them when its graph is freed, which takes the garbage collector.

    While another thread is collecting, `gc.collect` returns at once, so it is called until the log is complete.
    """
    deadline = time.monotonic() + _LOG_SECONDS
    while True:
        try:
            return [frame["metrics"] for frame in json.loads(log.read_text())["frames"]]
        except (OSError, ValueError):
            if time.monotonic() > deadline:
                raise
        if not gc.collect():
            time.sleep(0.01)


class Scorer:
    """Takes pairs of pictures in the format of `info`. `finish` gives each metric's value for each pair."""

    def __init__(self, info: VideoInfo, folder: Path, scale: str | None = None) -> None:
        screen = on_screen(info, scale)
        self._luma = "g" if info.pixels.family == "gbr" else "y"
        self._series: dict[str, list[float]] = {"psnr_y": [], "ssim_y": [], "ssim": []}
        self._log = None if why_no_vmaf(screen) else system.folder_for_c_library(folder) / "vmaf.json"
        if self._log:
            weakref.finalize(self, shutil.rmtree, self._log.parent, ignore_errors=True)
        self._pairs = 0
        self._graph: av.filter.Graph | None = _scoring_graph(info, screen, self._filters(vmaf_model(screen)))

    def add(self, picture: av.VideoFrame | None, reference: av.VideoFrame | None) -> None:
        assert self._graph is not None
        self._graph.vpush(picture, 0)
        self._graph.vpush(reference, 1)
        try:
            while True:
                self._note({key.lower(): value for key, value in self._graph.vpull().metadata.items()})
                self._pairs += 1
        except (av.BlockingIOError, av.EOFError):
            pass

    def finish(self) -> dict[str, list[float]]:
        self.add(None, None)
        self._graph = None
        if self._log is not None and self._pairs:
            try:
                frames = _logged_frames(self._log)
            except (OSError, ValueError) as error:
                raise CodecfiltError(
                    f"{self._log}: the scores were not written; free some space, or set TMPDIR"
                ) from error
            self._series |= {
                name: [frame[name] for frame in frames] for name in ("vmaf", "vmaf_neg", "cambi") if name in frames[0]
            }
            self._log.unlink()
        # SSIM is no number where a plane is smaller than its window.
        return {name: series for name, series in self._series.items() if not any(map(math.isnan, series))}

    def _filters(self, model: str) -> list[tuple[str, dict[str, str]]]:
        models = f"version={model}:name=vmaf|version={model}neg:name=vmaf_neg"
        vmaf = [("libvmaf", {"model": models, "log_fmt": "json", "log_path": str(self._log)})] if self._log else []
        return [("psnr", {}), ("ssim", {}), *vmaf]

    def _note(self, found: dict[str, str]) -> None:
        self._series["psnr_y"].append(min(float(found[f"lavfi.psnr.psnr.{self._luma}"]), PSNR_CAP))
        self._series["ssim_y"].append(float(found[f"lavfi.ssim.{self._luma}"]))
        self._series["ssim"].append(float(found["lavfi.ssim.all"]))


class VmafScorer(Scorer):
    """Scores plain VMAF alone, of one frame in `every`."""

    def __init__(self, info: VideoInfo, folder: Path, every: int, threads: int, scale: str | None = None) -> None:
        self._options = {"n_subsample": str(every), "n_threads": str(threads if threads > 1 else 0), "log_fmt": "json"}
        super().__init__(info, folder, scale)

    def _filters(self, model: str) -> list[tuple[str, dict[str, str]]]:
        return [("libvmaf", self._options | {"model": f"version={model}:name=vmaf", "log_path": str(self._log)})]

    def _note(self, found: dict[str, str]) -> None:
        pass


class BandingScorer(VmafScorer):
    """Scores CAMBI, Netflix's index of banding, which takes no notice of the reference."""

    def __init__(self, info: VideoInfo, folder: Path) -> None:
        super().__init__(info, folder, _CAMBI_EVERY, threads=1)

    @staticmethod
    def suits(info: VideoInfo) -> bool:
        return not why_no_vmaf(info) and max(info.width, info.height) >= _CAMBI_LEAST_SIDE

    def _filters(self, model: str) -> list[tuple[str, dict[str, str]]]:
        return [("libvmaf", self._options | {"model": "", "feature": "name=cambi", "log_path": str(self._log)})]


class XpsnrScorer:
    """Scores the XPSNR of luma, which weighs each error by how well its place and moment would show it."""

    def __init__(self, info: VideoInfo) -> None:
        self._graph = _scoring_graph(info, info, [("xpsnr", {})], rate=max(round(info.rate), 1))
        self._key, self._scores = f"lavfi.xpsnr.xpsnr.{'g' if info.pixels.family == 'gbr' else 'y'}", list[float]()

    @staticmethod
    def suits(info: VideoInfo) -> bool:
        return "xpsnr" in av.filter.filters_available and min(info.width, info.height) >= _VMAF_LEAST_SIDE

    def add(self, picture: av.VideoFrame | None, reference: av.VideoFrame | None) -> None:
        self._graph.vpush(reference, 0)  # this filter takes the original first
        self._graph.vpush(picture, 1)
        with contextlib.suppress(av.BlockingIOError, av.EOFError):
            while True:
                found = {key.lower(): value for key, value in self._graph.vpull().metadata.items()}
                self._scores.append(min(float(found[self._key]), PSNR_CAP))

    def finish(self) -> dict[str, list[float]]:
        self.add(None, None)
        return {"xpsnr": self._scores} if self._scores else {}


def _scoring_graph(
    info: VideoInfo, screen: VideoInfo, filters: list[tuple[str, dict[str, str]]], rate: int = 0
) -> av.filter.Graph:
    """With a `rate`, the filters are told that many frames a second."""
    graph = av.filter.Graph()
    graph.threads = 1
    ends = []
    for _ in range(2):
        nodes = [
            add_source(graph, replace(info, aspect=None)),
            graph.add("settb", f"1/{rate or 1}"),
            graph.add("setpts", "N"),
        ]
        nodes += [graph.add("fps", f"{rate}:eof_action=pass")] if rate else []
        nodes += [graph.add("scale", f"{screen.width}:{screen.height}:flags=bicubic")] if screen != info else []
        graph.link_nodes(*nodes)
        ends.append(nodes[-1])
    metrics = [graph.add(name, None, **options) for name, options in filters]
    references = graph.add("split", str(len(metrics)))
    ends[1].link_to(references)
    graph.link_nodes(ends[0], *metrics, graph.add("buffersink"))
    for index, metric in enumerate(metrics):
        references.link_to(metric, index, 1)
    graph.configure()
    return graph
