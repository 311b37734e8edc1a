"""Small recordings with a flash and a beep in each second, and ways to see whether those still meet."""

import contextlib
from pathlib import Path

import av
import numpy as np

from tests.support import ffmpeg

FLASH = "drawbox=c=white:t=fill:enable='between(mod(t,1),0.39,0.5)'"
BEEP = "0.8*sin(6000*t)*between(mod(t,1),0.4,0.5)"


def record(name, seconds=1, words="", audio=None, channels=1, rate=25, hertz=48000, marks="null"):
    """`audio` is its length, if that is not the picture's; 0 for none."""
    picture = ["-f", "lavfi", "-i", f"color=gray:s=64x48:r={rate}:d={seconds},{FLASH},noise=alls=8:allf=t,{marks}"]
    beeps = ["-f", "lavfi", "-i", f"aevalsrc='{'|'.join([BEEP] * channels)}':s={hertz}:d={audio or seconds}"]
    ffmpeg("", *picture, *(beeps if audio != 0 else []), *words.split(), name)
    return name


def joined(name, *parts):
    Path(name).write_bytes(b"".join(Path(part).read_bytes() for part in parts))
    return name


def decoded(name, kind="video"):
    found = []
    with av.open(str(name)) as file:
        for packet in file.demux(**{kind: 0}):
            with contextlib.suppress(av.FFmpegError):
                found += packet.decode()
    return found


def seconds_heard(name):
    return sum(sound.samples / sound.sample_rate for sound in decoded(name, "audio"))


def _onsets(times):
    return np.array([time for time, before in zip(times, [-9, *times], strict=False) if time - before > 0.3])


def audio_offsets(name):
    """Seconds from each flash to its beep."""
    flashes = [picture.time for picture in decoded(name) if picture.to_ndarray(format="gray").mean() > 180]
    beeps = []
    for sound in decoded(name, "audio"):
        samples = np.abs(sound.to_ndarray()[0].astype(float))
        loud = np.flatnonzero(samples > (6000 if sound.format.bits == 16 else 0.2))
        beeps += [sound.time + loud[0] / len(samples) * sound.samples / sound.sample_rate] if len(loud) else []
    assert len(_onsets(beeps)) == len(_onsets(flashes)) > 0
    return _onsets(beeps) - _onsets(flashes)
