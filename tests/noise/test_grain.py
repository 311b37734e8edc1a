import numpy as np
import pytest

import codecfilt
from tests.support import NOISY, ffmpeg, planes


def grain_in(name):
    with_grain, without = (
        ffmpeg(f"-c:v libdav1d -filmgrain {on} -i {name} -f rawvideo -pix_fmt gray -").stdout for on in (1, 0)
    )
    return np.frombuffer(with_grain, np.uint8).astype(float) - np.frombuffer(without, np.uint8)


@pytest.fixture
def source():
    ffmpeg("-f lavfi -i color=gray:s=256x192:d=0.4,format=yuv420p,noise=alls=11:allf=t,gblur=sigma=0.6 in.y4m")
    return "in.y4m"


@pytest.mark.parametrize("grain", [20, "auto"])
def test_the_decoder_puts_grain_back_on_denoised_frames(grain):
    result = codecfilt.transcode(NOISY, "out.mp4", codec="libsvtav1", preset="10", crf=30, grain=grain, duration=0.6)
    assert 1.2 < grain_in("out.mp4").std() < result.noise.y.sigma and 20 <= result.settings["grain"] <= 50


def test_libaom_makes_the_removed_noise_from_the_table(source):
    codecfilt.transcode(source, "clean.y4m", grain_table="grain.tbl")
    ffmpeg("-i clean.y4m -c:v libaom-av1 -cpu-used 8 -aom-params film-grain-table=grain.tbl out.mkv")
    for original, remade in zip(planes(source), planes("out.mkv"), strict=True):
        assert remade.std() == pytest.approx(original.std(), rel=0.15)
        assert np.diff(remade.astype(float)).std() == pytest.approx(np.diff(original.astype(float)).std(), rel=0.2)
