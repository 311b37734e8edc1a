"""How near the grain that a decoder puts back is to the grain that was there, and what the files weigh."""

import logging

import numpy as np
from common import CLIPS, SAMPLES, clips_in, denoise_command, header, race, read, row, run, with_noise, write

import codecfilt

FRAMES, KINDS = 21, (6, "coarse", "shot")
CRFS = {"av1": 25, "x265": 22, "x264": 20}
ROUTES = {
    "AV1": ("av1", {"grain": "auto"}),
    "HEVC, as AFGS1": ("x265", {"grain": "auto"}),
    "H.264, as H.274": ("x264", {"grain": "auto"}),
    "SVT-AV1's own, at level 25": (
        "av1",
        {"filter": "none", "encoder_options": {"svtav1-params": "film-grain=25:film-grain-denoise=1"}},
    ),
}
_OCTAVES = (1 / 16, 1 / 8, 1 / 4)  # where the bands meet, in cycles per pixel


def encoded(source, folder, codec, **options):
    return codecfilt.transcode(source, folder / "out.mp4", overwrite=True, codec=codec, crf=CRFS[codec], **options)


def sigmas(grain, luma):
    """Overall; in each range of 32 levels that is common in the picture; in each octave; and in each frame."""
    power = np.square(np.abs(np.fft.fft2(grain - grain.mean()))).mean(axis=0)
    octave = np.digitize(np.hypot(*np.meshgrid(*map(np.fft.fftfreq, power.shape), indexing="ij")), _OCTAVES)
    ranges = [luma // 32 == index for index in range(8)]
    return (
        np.array([grain.std()]),
        np.array([grain[inside].std() for inside in ranges if inside.mean() > 0.02]),
        np.sqrt([power[octave == index].sum() for index in range(len(_OCTAVES) + 1)]),
        grain.std(axis=(1, 2)),
    )


def errors(options, folder):
    """Known grain on clean clips. Each error is that of luma's sigma where it is worst, as the mean over clips."""
    found = {name: [] for name in ROUTES}
    for path in clips_in(options.clips):
        clean = tuple(plane[:FRAMES] for plane in read(path))
        for kind in KINDS:
            source = write(grainy := with_noise(clean, kind), folder / "grainy.y4m")
            true = sigmas(grainy[0].astype(float) - clean[0], clean[0])
            plain = {codec: encoded(source, folder, codec, filter="none").video_bytes for codec in CRFS}
            for name, (codec, settings) in ROUTES.items():
                result = encoded(source, folder, codec, **settings)
                added = read(result.target)[0].astype(float) - read(result.target, export_side_data="film_grain")[0]
                worst = [
                    np.abs(ours / theirs - 1).max() for ours, theirs in zip(sigmas(added, clean[0]), true, strict=True)
                ]
                found[name].append([*worst, result.video_bytes / plain[codec]])
    header("grain", "sigma", "by brightness", "by octave", "by frame", "size against a plain encode")
    for name, rows in found.items():
        row(name, *(f"{share:.0%}" for share in np.mean(rows, axis=0)))


def sizes(options, folder):
    """Real footage: the size with --grain auto, against a plain encode at the same CRF, which keeps the grain."""
    header("clip", *(f"{codec}, CRF {crf}" for codec, crf in CRFS.items()))
    for path in clips_in(options.footage):
        pairs = (
            [
                encoded(path, folder, codec, **settings).video_bytes
                for settings in ({"grain": "auto"}, {"filter": "none"})
            ]
            for codec in CRFS
        )
        row(path.stem, *(f"{ours / plain:.0%}" for ours, plain in pairs))


def speed(options, folder):
    """The time with --grain auto, against that without, on the largest file."""
    source = max(clips_in(options.footage), key=lambda path: path.stat().st_size)
    header("codec", "time")
    for codec in CRFS:
        command = denoise_command(source, "--codec", codec, target=folder / "out.mp4")
        times = race({"without": command, "with": [*command, "--grain", "auto"]})
        row(codec, times["with"] / times["without"])


if __name__ == "__main__":
    logging.getLogger("codecfilt").disabled = True
    sections = {f.__name__: f for f in (errors, sizes, speed)}
    run(__doc__, sections, clips=CLIPS, footage=(SAMPLES / "noisy.mp4", "a folder of grainy files, or one"))
