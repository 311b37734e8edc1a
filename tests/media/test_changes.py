"""Streams that change on the way."""

import subprocess
from pathlib import Path

import av
import numpy as np
import pytest

from codecfilt import transcode
from tests.media.recordings import audio_offsets, decoded, joined, record, seconds_heard
from tests.support import COMMAND, QUICK, make, planes


def changing_audio(codec, **second):
    parts = record("a.ts", 1, f"-c:a {codec}", channels=2), record("b.ts", 1, f"-c:a {codec}", **second)
    return joined("in.ts", *parts)


@pytest.mark.parametrize("change", [{"channels": 6}, {"channels": 2, "hertz": 32000}])
@pytest.mark.parametrize("codec, target", [("ac3", "a.webm"), ("aac", "a.mp4"), ("aac", "a.mkv"), ("ac3", "a.mkv")])
def test_audio_that_changes_is_kept_whole(codec, target, change):
    transcode(changing_audio(codec, **change), target, filter="none")
    assert seconds_heard(target) > 1.95 and abs(audio_offsets(target)).max() < 0.045
    assert decoded(target, "audio")[-1].layout.nb_channels == change["channels"]


def test_from_a_pipe_such_audio_fails_with_a_way_out_that_works():
    data, command = (
        Path(changing_audio("aac", channels=6)).read_bytes(),
        [*COMMAND, "denoise", "-", "a.mp4", "--filter=none"],
    )
    refused = subprocess.run(command, input=data, capture_output=True)
    assert refused.returncode == 1 and b"--audio-codec aac" in refused.stderr
    subprocess.run([*command, "--audio-codec", "aac", "-y"], input=data, check=True, capture_output=True)
    assert seconds_heard("a.mp4") > 1.95


@pytest.mark.parametrize("programme_first", [False, True])
def test_aspect_and_fields_follow_most_of_the_programme(run, programme_first):
    odd = record("a.ts", 0.4, "-aspect 4:3 -g 5", 0)
    offset = "-output_ts_offset 0.44" * (not programme_first)
    most = record("b.ts", 2, f"-aspect 16:9 -g 5 -flags +ildct+ilme {offset}", 0, marks="setfield=bff")
    source = joined("in.ts", *((most, odd) if programme_first else (odd, most)))
    single = transcode(source, "single.mkv", **QUICK)
    row = run(source, "--format=mkv", "--chunk-seconds=0.5", "--filter=none")[0]
    for name, warnings in ((single.target, single.warnings), (row["target"], row["warnings"])):
        with av.open(name) as file:
            assert float(file.streams.video[0].display_aspect_ratio) == pytest.approx(16 / 9, abs=0.01)
        assert all(picture.interlaced_frame for picture in decoded(name))
        assert "aspect ratio changes" in " ".join(warnings) and "field order changes" in " ".join(warnings)


def test_a_crop_in_the_header_is_applied():
    """The elements PixelCropTop and PixelCropLeft take the place of a title as long as they are."""
    with open(make("in.mkv", "-c:v ffv1 -write_crc32 0 -metadata:s:v title=12345"), "r+b") as file:
        data = file.read().replace(b"\x53\x6e\x8512345", b"", 1)
        at = data.index(b"\xb0\x81\x60\xba\x81\x40")  # width and height, after their parent's size
        file.seek(0)
        file.write(data[: at - 1] + bytes([data[at - 1] + 8]) + b"\x54\xbb\x81\x08\x54\xcc\x81\x04" + data[at:])
    transcode("in.mkv", "out.y4m", filter="none")
    assert np.array_equal(planes("out.y4m")[0], planes("in.mkv")[0][:, 8:, 4:])
