"""Bytes saved at equal CRF, beside hqdn3d; and how well `measure`'s samples predict a whole film."""

import logging
import subprocess
import time

import av
import numpy as np
from common import CLIPS, FFMPEG, SAMPLES, clips_in, header, noisy_file, psnr, read, row, run

import codecfilt

LADDERS = {
    "libx264": ("medium", (18, 23, 28, 33)),
    "libx265": ("fast", (18, 23, 28, 33)),
    "libsvtav1": ("9", (20, 30, 40, 50)),
}


def compare(source, folder, hqdn3d, clean=None, ladders=LADDERS):
    """For each encoder and CRF: the saving of each filter against a plain encode, and its gain in PSNR."""
    ours, theirs = folder / "ours.mkv", folder / "theirs.mkv"
    with av.open(str(source)) as container:
        name = container.streams.video[0].codec_context.pix_fmt
    peer = ["-vf", hqdn3d]
    if name.startswith("yuvj"):  # ffmpeg would squeeze full range into limited, which would pass for a saving
        same_range = f"scale=in_range=pc:out_range=pc,format={name.replace('yuvj', 'yuv')}"
        peer = ["-vf", f"{same_range},{hqdn3d}", "-color_range", "pc"]
    codecfilt.transcode(source, ours, overwrite=True, codec="ffv1", audio=False)
    lossless = ["-fps_mode", "passthrough", "-c:v", "ffv1", theirs]
    subprocess.run([*FFMPEG, "-noautorotate", "-i", source, "-an", *peer, *lossless], check=True)
    found = {}
    for codec, (preset, crfs) in ladders.items():
        for crf in crfs:
            sizes, scores = [], []
            for version in (source, ours, theirs):
                settings = {"filter": "none", "codec": codec, "preset": preset, "crf": crf, "audio": False}
                sizes.append(codecfilt.transcode(version, folder / "out.mkv", overwrite=True, **settings).video_bytes)
                scores.append(psnr(read(folder / "out.mkv")[0], clean[0]) if clean else 0)
            found[codec, crf] = [(1 - sizes[i] / sizes[0], scores[i] - scores[0]) for i in (1, 2)]
    return found, read(ours)


def added(options, folder):
    """White noise of sigma 6, then H.264 as in a camera. Means over the clips; PSNR is against the clean ones."""
    runs = [
        compare(noisy_file(clean, "h264", folder), folder, "hqdn3d=8:8:12:12", clean)[0]
        for clean in map(read, clips_in(options.clips))
    ]
    header("encoder", "CRF", "codecfilt", "hqdn3d")
    for key in runs[0]:
        row(
            *key, *(f"{saving:.0%}, {gain:+.1f} dB" for saving, gain in np.mean([found[key] for found in runs], axis=0))
        )


def cameras(options, folder):
    """Files as they are, with hqdn3d at its defaults. Cells are codecfilt's saving / hqdn3d's."""
    ladders = {codec: (preset, crfs[::2]) for codec, (preset, crfs) in LADDERS.items()}
    header(
        "file",
        *(f"{codec} {crf}" for codec, (_, crfs) in ladders.items() for crf in crfs),
        "dB from the source: codecfilt / hqdn3d",
    )
    for path in clips_in(options.noisy):
        found, filtered = compare(path, folder, "hqdn3d", ladders=ladders)
        distances = (psnr(clip[0], read(path)[0]) for clip in (filtered, read(folder / "theirs.mkv")))
        row(
            path.stem,
            *(f"{ours[0]:.0%} / {theirs[0]:.0%}" for ours, theirs in found.values()),
            "{:.1f} / {:.1f}".format(*distances),
        )


def sampling(options, folder):
    """Five minutes at 256x144: scenes of 3 to 15 seconds from the clips, with noise from none to heavy."""
    rng, clips, total, scenes = np.random.default_rng(0), clips_in(options.clips), 0, []
    while total < 7500:
        frames, noise = int(rng.integers(75, 375)), rng.choice([0, 0, 4, 8, 12, 20])
        graph = (
            "scale=256:144,setsar=1,split[a][b];[b]reverse[c];[a][c]concat,"
            f"loop=-1:999,setpts=N/25/TB,noise=alls={noise}:allf=t"
        )
        scenes.append(folder / f"{len(scenes)}.mkv")
        command = [
            "-i",
            clips[rng.integers(len(clips))],
            "-an",
            "-filter_complex",
            graph,
            "-r",
            "25",
            "-frames:v",
            str(frames),
        ]
        subprocess.run([*FFMPEG, *command, "-crf", "14", "-preset", "veryfast", scenes[-1]], check=True)
        total += frames
    (folder / "list.txt").write_text("".join(f"file {scene.name}\n" for scene in scenes))
    subprocess.run([*FFMPEG, "-f", "concat", "-i", folder / "list.txt", "-c", "copy", folder / "film.mkv"], check=True)
    header("run", "frames counted", "saving at CRF 18", "at CRF 28", "filtered MB at CRF 18", "seconds")
    for full in (False, True):
        start = time.perf_counter()
        result = codecfilt.measure_savings(folder / "film.mkv", crf=(18, 28), full=full)
        first = result.points[0]["filtered"]
        size = f"{first['bytes'] / 1e6:.1f}" + (
            "" if full else " ({:.1f} to {:.1f})".format(*np.divide(first["bytes_interval"], 1e6))
        )
        row(
            "full" if full else "sampled",
            result.frames,
            *(f"{p['saving']:.1%}" for p in result.points),
            size,
            round(time.perf_counter() - start),
        )


if __name__ == "__main__":
    logging.getLogger("codecfilt").disabled = True
    run(
        __doc__,
        {f.__name__: f for f in (added, cameras, sampling)},
        clips=CLIPS,
        noisy=(SAMPLES / "noisy.mp4", "a folder of camera files"),
    )
