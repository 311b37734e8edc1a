import contextlib
import os
import subprocess
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from codecfilt import CodecfiltError, UsageError, denoise
from codecfilt.stages import registry
from codecfilt.stages.mcwave import McWave
from codecfilt.stages.published.dwt_dct import DwtDct
from tests.support import COMMAND, coloured, make, noisy, pan, planes, psnr, same

NAMES = list(registry._BUILT_IN)
every_stage = pytest.mark.parametrize("name", NAMES)


@every_stage
@pytest.mark.usefixtures("small_planes_shared")
def test_every_stage_cleans_colour_across_a_cut_alike_at_any_depth_and_thread_count(name):
    clean = coloured(np.concatenate([pan(4, (49, 67), (0, 0)), pan(3, (49, 67), (0, 0), "ascent")]))
    clip = tuple(noisy(plane, seed=seed) for seed, plane in enumerate(clean))
    result = denoise(clip, filter=name, sigma=10, threads=1)
    assert all(
        psnr(after, truth) > psnr(before, truth) + 0.4 for after, before, truth in zip(result, clip, clean, strict=True)
    )
    assert same(result, denoise(clip, filter=name, sigma=10, threads=3))
    deep = denoise([plane.astype(np.uint16) << 4 for plane in clip], filter=name, sigma=10, bit_depth=12)
    assert np.abs(deep[0] / 16 - result[0]).mean() < 0.4
    assert same(denoise(clip, filter=name, chroma_strength=0)[1:], clip[1:])


@every_stage
@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 2, 2), (2, 9, 40)])
@pytest.mark.parametrize("sigma", [0, 10])
def test_every_stage_takes_tiny_clips_and_leaves_flat_ones_flat(name, shape, sigma):
    clip = coloured(np.full(shape, 80.0))
    clip = tuple(plane.astype(np.uint8) for plane in clip)
    assert same(denoise(clip, filter=f"{name},{name}", sigma=sigma), clip)


@dataclass(frozen=True)
class Spy:
    seen = []

    def run(self, frames, context):
        for frame in frames:
            self.seen.append(frame)
            yield replace(
                frame, planes=tuple(plane >> frame.depth - context.depth for plane in frame.planes), depth=context.depth
            )


@dataclass(frozen=True)
class Dropper:
    def run(self, frames, context):
        yield from list(frames)[1:]


@pytest.fixture
def spy(monkeypatch):
    monkeypatch.setitem(registry._BUILT_IN, "spy", f"{__name__}:Spy")
    monkeypatch.setitem(registry._BUILT_IN, "dropper", f"{__name__}:Dropper")
    Spy.seen.clear()
    return Spy.seen


@every_stage
def test_a_later_stage_is_told_the_noise_that_is_left(spy, name):
    denoise(noisy(np.full((6, 64, 64), 100.0)), filter=f"{name},spy")
    told, actual = spy[-1].noise.y.sigma, spy[-1].levels(0).std()
    assert told < 9.5 and actual / 2.5 < told < actual * 2.5 and spy[-1].depth == 16


def test_a_stage_that_loses_frames_is_an_error(spy):
    with pytest.raises(CodecfiltError, match="dropped 1 frames"):
        denoise(noisy(pan(3)), filter="dropper")


def test_chains_are_parsed():
    assert registry.parse_chain("dwt-dct=shrink=soft:alpha=0.5, none ,mcwave") == [
        DwtDct(shrink="soft", alpha=0.5),
        McWave(),
    ]


@pytest.mark.parametrize(
    "chain, words",
    [
        ("mcwav", "mean 'mcwave'"),
        ("dwt-dct=shrnk=soft", "mean 'shrink'"),
        ("dwt-dct=shrink=sof", "mean 'soft'"),
        ("dwt-dct=frames=0", "from 1 to 64"),
        ("dwt-dct=soft", "KEY=VALUE"),
        ("mcwave,", "choose from"),
    ],
)
def test_mistakes_get_a_way_out(chain, words):
    with pytest.raises(UsageError, match=words):
        registry.parse_chain(chain)


@given(
    st.lists(
        st.sampled_from([*NAMES, *"=:,", "frames", "alpha=", "nan", "1e999", "-1", "3", "true"]) | st.text(max_size=3),
        max_size=7,
    )
)
def test_any_chain_is_refused_or_made_of_stages(parts):
    with contextlib.suppress(UsageError):
        assert all(hasattr(stage, "run") for stage in registry.parse_chain("".join(parts)))


def test_filters_lists_every_stage_and_option(cli):
    listing = cli("filters").out
    assert all(
        name in listing and all(f"{key}=" in listing for key in registry.options_of(registry.stage_class(name)))
        for name in NAMES
    )


def test_the_documented_plug_in_works_through_an_entry_point(tmp_path):
    manual = (Path(__file__).parents[2] / "docs/python.md").read_text()
    Path("my_stages.py").write_text(manual.partition("## Adding a stage")[2].split("```")[1].removeprefix("python"))
    Path("my_stages-1.dist-info").mkdir()
    Path("my_stages-1.dist-info/METADATA").write_text("Name: my-stages\nVersion: 1\n")
    Path("my_stages-1.dist-info/entry_points.txt").write_text("[codecfilt.stages]\nbrighten = my_stages:Brighten\n")
    command = [*COMMAND, "denoise", make("in.y4m"), "out.y4m", "--filter", "brighten=levels=3"]
    subprocess.run(command, check=True, env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert np.array_equal(planes("out.y4m")[0], np.minimum(planes("in.y4m")[0].astype(int) + 3, 255))
