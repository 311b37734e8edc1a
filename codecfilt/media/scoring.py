"""PSNR, SSIM and VMAF by FFmpeg's own filters, with frames paired by their order."""

import gc
import json
import tempfile
from dataclasses import replace
from pathlib import Path

import av

from codecfilt.media.graph import add_source
from codecfilt.media.video import VideoInfo

# Identical frames have no finite PSNR, and a few black ones would swamp the mean.
PSNR_CAP = 60.0
_VMAF_MODELS = "version=vmaf_v0.6.1:name=vmaf|version=vmaf_v0.6.1neg:name=vmaf_neg"
_VMAF_LEAST_SIDE = 64  # its coarsest scale must still hold its filters


def why_no_vmaf(info: VideoInfo) -> str | None:
    if "libvmaf" not in av.filter.filters_available:
        return "this build of PyAV lacks libvmaf"
    return (
        f"it needs frames of {_VMAF_LEAST_SIDE} pixels a side"
        if min(info.width, info.height) < _VMAF_LEAST_SIDE
        else None
    )


class Scorer:
    """Takes pairs of pictures in the format of `info`. `finish` gives each metric's value for each pair."""

    def __init__(self, info: VideoInfo, folder: Path) -> None:
        self._series: dict[str, list[float]] = {"psnr_y": [], "ssim_y": [], "ssim": []}
        self._luma = "g" if info.pixels.family == "gbr" else "y"
        self._log = None if why_no_vmaf(info) else Path(tempfile.mkdtemp(dir=folder)) / "vmaf.json"
        self._graph: av.filter.Graph | None = _scoring_graph(info, self._log)

    def add(self, picture: av.VideoFrame | None, reference: av.VideoFrame | None) -> None:
        assert self._graph is not None
        self._graph.vpush(picture, 0)
        self._graph.vpush(reference, 1)
        try:
            while True:
                found = {key.lower(): value for key, value in self._graph.vpull().metadata.items()}
                self._series["psnr_y"].append(min(float(found[f"lavfi.psnr.psnr.{self._luma}"]), PSNR_CAP))
                self._series["ssim_y"].append(float(found[f"lavfi.ssim.{self._luma}"]))
                self._series["ssim"].append(float(found["lavfi.ssim.all"]))
        except (av.BlockingIOError, av.EOFError):
            pass

    def finish(self) -> dict[str, list[float]]:
        self.add(None, None)
        self._graph = None
        if self._log is not None and self._series["ssim"]:
            if not self._log.exists():
                gc.collect()  # libvmaf writes its scores when the graph is freed, and the graph's nodes form a cycle
            frames = json.loads(self._log.read_text())["frames"]
            self._series |= {name: [frame["metrics"][name] for frame in frames] for name in ("vmaf", "vmaf_neg")}
            self._log.unlink()
        return self._series


def _scoring_graph(info: VideoInfo, vmaf_log: Path | None) -> av.filter.Graph:
    graph = av.filter.Graph()
    graph.threads = 1
    ends = []
    for _ in range(2):
        nodes = add_source(graph, replace(info, aspect=None)), graph.add("settb", "1"), graph.add("setpts", "N")
        graph.link_nodes(*nodes)
        ends.append(nodes[-1])
    metrics = [graph.add("psnr"), graph.add("ssim")]
    if vmaf_log is not None:
        metrics.append(graph.add("libvmaf", model=_VMAF_MODELS, log_fmt="json", log_path=str(vmaf_log)))
    references = graph.add("split", str(len(metrics)))
    ends[1].link_to(references)
    graph.link_nodes(ends[0], *metrics, graph.add("buffersink"))
    for index, metric in enumerate(metrics):
        references.link_to(metric, index, 1)
    graph.configure()
    return graph
