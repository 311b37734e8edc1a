"""Make clean.mp4 and noisy.mp4: two scenes with a sub-pixel pan, moving objects, colour, a cut and a tone.

python samples/make_samples.py [FOLDER]
"""

import sys
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pywt.data
from scipy import ndimage

WIDTH, HEIGHT, RATE, SCENE_FRAMES = 384, 256, 25, 25
SAMPLE_RATE = 48000


def tinted(photograph, shadows, highlights):
    """RGB from a grey photograph, by way of one colour for its shadows and one for its highlights."""
    grey = photograph[..., None] / 255
    return 255 * grey ** (1 / ((1 - grey) * np.array(shadows) + grey * np.array(highlights)))


def view(picture, top, left):
    rows, columns = np.mgrid[:HEIGHT, :WIDTH]
    return np.dstack(
        [ndimage.map_coordinates(picture[..., c], [rows + top, columns + left], mode="mirror") for c in range(3)]
    )


def with_disc(picture, texture, y, x, radius):
    rows, columns = np.mgrid[:HEIGHT, :WIDTH]
    cover = np.clip(radius - np.hypot(rows - y, columns - x), 0, 1)[..., None]
    return picture + cover * (view(texture, 256 - y, 256 - x) - picture)


def clean_frames():
    camera = tinted(pywt.data.camera(), (0.9, 1.0, 1.15), (1.25, 1.1, 0.8))
    stairs = tinted(pywt.data.ascent(), (0.8, 0.95, 1.3), (1.1, 1.1, 1.1))
    orange = tinted(pywt.data.ascent(), (1.2, 0.7, 0.4), (2.0, 1.0, 0.5))
    for background, top, left, down, across in ((camera, 60, 40, 0.3, 1.35), (stairs, 150, 100, -0.6, -0.45)):
        for t in range(SCENE_FRAMES):
            picture = view(background, top + down * t, left + across * t)
            picture = with_disc(picture, orange, 190 - 1.2 * t, 50 + 3.4 * t, 34)
            picture = with_disc(picture, np.full_like(orange, 235), 40 + 5 * t, 350 - 11 * t, 6)
            rgb = av.VideoFrame.from_ndarray(np.clip(np.rint(picture), 0, 255).astype(np.uint8), format="rgb24")
            yield rgb.reformat(format="yuv420p", dst_colorspace="ITU709").to_ndarray()


def with_sensor_noise(planes, rng):
    """Read noise, and shot noise that grows with brightness."""
    sigma = np.full(planes.shape, 4.0)
    sigma[:HEIGHT] = np.sqrt(16 + 0.2 * planes[:HEIGHT])
    return np.clip(np.rint(planes + sigma * rng.standard_normal(planes.shape)), 0, 255).astype(np.uint8)


def write(path, frames, options, with_audio):
    with av.open(str(path), "w") as output:
        video = output.add_stream("libx264", RATE, options, width=WIDTH, height=HEIGHT)
        video.colorspace = video.color_primaries = video.color_trc = video.color_range = 1  # BT.709, limited
        audio = output.add_stream("aac", SAMPLE_RATE, layout="mono", bit_rate=48000) if with_audio else None
        for index, planes in enumerate(frames):
            picture = av.VideoFrame.from_ndarray(planes, format="yuv420p")
            picture.pts, picture.time_base = index, Fraction(1, RATE)
            output.mux(video.encode(picture))
            if audio:
                times = np.arange(index * SAMPLE_RATE // RATE, (index + 1) * SAMPLE_RATE // RATE)
                tone = 0.2 * np.sin(2 * np.pi * (440 if index < SCENE_FRAMES else 660) * times / SAMPLE_RATE)
                samples = av.AudioFrame.from_ndarray(tone[None].astype(np.float32), format="fltp", layout="mono")
                samples.sample_rate, samples.pts = SAMPLE_RATE, int(times[0])
                output.mux(audio.encode(samples))
        for stream in output.streams:
            output.mux(stream.encode(None))


def main():
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
    write(folder / "clean.mp4", clean_frames(), {"crf": "4", "preset": "veryslow"}, with_audio=False)
    with av.open(str(folder / "clean.mp4")) as clean:  # as stored, so that it is the exact reference
        rng = np.random.default_rng(0)
        noisy = [with_sensor_noise(picture.to_ndarray(), rng) for picture in clean.decode(video=0)]
    write(folder / "noisy.mp4", noisy, {"crf": "17"}, with_audio=True)


if __name__ == "__main__":
    main()
