import contextlib
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import codecfilt
from codecfilt.noise import storage
from tests.support import NOISY, planes, psnr

VERSION_1 = Path(__file__).with_name("profile-v1.json")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_version_1_profile_opens_whole(encoding):
    Path("copy.json").write_text(VERSION_1.read_text(), encoding, newline="\r\n")
    stored, again = json.loads(VERSION_1.read_text()), storage.load_profile("copy.json").to_dict()
    for plane in "yuv":
        assert again[plane] == stored[plane] | {"sigma": pytest.approx(stored[plane]["sigma"], abs=1e-3)}


def test_a_saved_profile_is_used(cli):
    assert cli("noise", NOISY, "--save-profile", "noise.json").status == 0
    reused = codecfilt.transcode(NOISY, "reused.y4m", profile="noise.json")
    codecfilt.transcode(NOISY, "blind.y4m")
    assert reused.noise.y.sigma == pytest.approx(json.loads(Path("noise.json").read_text())["y"]["sigma"], abs=1e-3)
    assert psnr(planes("reused.y4m")[0], planes("blind.y4m")[0]) > 45


@pytest.mark.parametrize(
    "old, new, cause",
    [
        ('"version": 1', '"version": 2', "upgrade"),
        ('"bands"', '"b"', "y.bands"),
        ("}", "", "JSON"),
        ("noise-profile", "x", "not a codecfilt"),
    ],
)
def test_a_damaged_profile_gets_a_clear_error(cli, old, new, cause):
    Path("bad.json").write_text(VERSION_1.read_text().replace(old, new))
    run = cli("denoise", NOISY, "out.mp4", "--profile", "bad.json")
    assert run.status == 1 and "bad.json" in run.err and cause in run.err and run.err.count("\n") == 1


JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(),
    lambda inner: st.lists(inner, max_size=10),
    max_leaves=12,
)


@given(st.sampled_from(["version", "y", "u", "bands", "brightness", 0]), JSON)
def test_any_value_in_a_profile_is_refused_or_usable(key, value):
    data = json.loads(VERSION_1.read_text())
    (data["y"]["bands"] if key == 0 else data["y"] if key in data["y"] else data)[key] = value
    with contextlib.suppress(codecfilt.CodecfiltError):
        assert all(np.isfinite(plane.sigma) and plane.curve.min() > 0 for plane in storage.from_dict(data, "x").planes)
