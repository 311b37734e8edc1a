"""What the filter saves in front of real encoders; and how well `measure`'s samples predict a whole film."""

import itertools
import logging
import os
import subprocess
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import encodes
import numpy as np
from common import CLIPS, FFMPEG, SAMPLES, clips_in, header, noisy_file, psnr, read, row, run

import codecfilt
from codecfilt.core.frame import Frame

SIZE, FRAMES = (480, 272), 32
METRICS = ("psnr", "vmaf", "xpsnr")
PEERS = ("hqdn3d", "atadenoise")


def tuned(frames, codec, crf):
    planes = tuple(map(np.array, zip(*(frame.planes for frame in frames), strict=True)))
    depth = frames[0].depth
    filtered = codecfilt.denoise(planes, tune_for=f"{codec}:{crf}", bit_depth=depth, threads=1)
    return [Frame(each, depth) for each in zip(*filtered, strict=True)]


def ladder(frames, codec, version=None):
    """`version` gives the frames to encode at each CRF, if they are not the source's."""
    crfs = encodes.ENCODERS[codec][0]
    return [encodes.point(version(crf) if version else frames, frames, codec, crf, 5) for crf in crfs]


def for_each_clip(options, ladders_of):
    """For each of the ladders, and each clip: its BD-rates against the one named plain."""

    def bd_rates(path):
        ladders = ladders_of(encodes.middle_of(path, SIZE, FRAMES))
        plain = ladders.pop("plain")
        return {name: [encodes.bd_rate(plain, points, each) for each in METRICS] for name, points in ladders.items()}

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        found = list(pool.map(bd_rates, clips_in(options.footage)))
    return {name: np.array([clip[name] for clip in found]) for name in found[0]}


def shown(rates):
    return " / ".join(f"{rate:+.1%}" for rate in rates)


def footage(options, folder):
    """BD-rate against a plain encode, PSNR / VMAF-NEG / XPSNR, scored against the files as they are."""
    header("encoder", "mean", "worst clip, by each metric")
    for codec in encodes.ENCODERS:

        def ladders(frames, codec=codec):
            return {"plain": ladder(frames, codec), "ours": ladder(frames, codec, partial(tuned, frames, codec))}

        rates = for_each_clip(options, ladders)["ours"]
        row(codec, shown(rates.mean(axis=0)), shown(rates.max(axis=0)))


def whole(options, folder):
    """As a user has it: both encodes by `transcode` with x264, of the middle 1280x720 at the clip's own rate."""

    def bd_rates(path):
        own = folder / path.stem
        own.mkdir()
        chain = "crop='min(iw,1280)-mod(min(iw,1280),16)':'min(ih,720)-mod(min(ih,720),16)',format=yuv420p|yuvj420p"
        job = {"pre_vf": chain, "threads": 1, "audio": False, "subtitles": False, "overwrite": True}

        def made(name, **settings):
            size = codecfilt.transcode(path, own / name, **job, **settings).video_bytes
            return size, encodes.middle_of(own / name, (1280, 720))

        source, crfs = made("source.y4m", filter="none")[1], encodes.ENCODERS["libx264"][0]
        plain, ours = (
            [encodes.scored(*made("out.mp4", crf=crf, **way), source, 3) for crf in crfs]
            for way in ({"filter": "none"}, {})
        )
        return [encodes.bd_rate(plain, ours, each) for each in METRICS]

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        rates = dict(zip(paths := clips_in(options.footage), pool.map(bd_rates, paths), strict=True))
    header("clip", "BD-rate")
    for name, each in [*((path.stem, each) for path, each in rates.items()), ("mean", np.mean([*rates.values()], 0))]:
        row(name, shown(each))


def archive(options, folder):
    """x265 in ten bits, as --purpose archive has it, against its plain 8-bit encode. All are scored in ten bits."""

    def deep(frames):
        return [Frame(tuple(p.astype(np.uint16) << 10 - frame.depth for p in frame.planes), 10) for frame in frames]

    def ladders(frames):
        ways = {
            "plain": lambda _: frames,
            "plain, 10 bits": lambda _: deep(frames),
            "codecfilt, 10 bits": partial(tuned, deep(frames), "libx265"),
        }
        crfs = encodes.ENCODERS["libx265"][0]
        made = {name: [encodes.through_encoder(way(crf), "libx265", crf) for crf in crfs] for name, way in ways.items()}
        return {
            name: [encodes.scored(size, deep(out), deep(frames), 5) for size, out in each]
            for name, each in made.items()
        }

    header("way", "mean", "worst clip, by each metric")
    for name, rates in for_each_clip(options, ladders).items():
        row(name, shown(rates.mean(axis=0)), shown(rates.max(axis=0)))


def rivals(options, folder):
    """Other ways to a smaller file than x264 medium makes. The time is the processor's, with filtering."""
    seconds = Counter()

    def ladders(frames):
        versions = {
            "plain": lambda _: frames,
            "codecfilt": partial(tuned, frames, "libx264"),
            "veryslow": lambda _: frames,
        }
        versions |= {peer: lambda _, peer=peer: encodes.through_ffmpeg(frames, peer) for peer in PEERS}
        found = {name: [] for name in versions}
        for (name, version), crf in itertools.product(versions.items(), encodes.ENCODERS["libx264"][0]):
            start, preset = time.thread_time(), "veryslow" if name == "veryslow" else "medium"
            encoded = encodes.through_encoder(version(crf), "libx264", crf, preset=preset)
            seconds[name] += time.thread_time() - start
            found[name].append(encodes.scored(*encoded, frames, 5))
        return found

    header("way", "mean", "time")
    for name, rates in for_each_clip(options, ladders).items():
        row(name, shown(rates.mean(axis=0)), "" if name in PEERS else seconds[name] / seconds["plain"], digits=1)


def added(options, folder):
    """Sigma 6, then H.264 as in a camera. The saving at x264's CRF, and the gain against the clean clip."""
    variants = {"plain": {"filter": "none"}, "noise only": {"tune_for": "none"}, "tuned": {}}
    found = {crf: [] for crf in (18, 23, 28)}
    for clean in map(read, clips_in(options.clips)):
        source = noisy_file(clean, "h264", folder)
        for crf, rows in found.items():
            runs = [
                (
                    codecfilt.transcode(source, folder / "out.mkv", overwrite=True, crf=crf, **settings).video_bytes,
                    psnr(read(folder / "out.mkv")[0], clean[0]),
                )
                for settings in variants.values()
            ]
            rows.append([(1 - size / runs[0][0], score - runs[0][1]) for size, score in runs[1:]])
    header("CRF", *list(variants)[1:])
    for crf, rows in found.items():
        row(crf, *(f"{saving:.0%}, {gain:+.2f} dB" for saving, gain in np.mean(rows, axis=0)))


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
    os.environ.setdefault("SVT_LOG", "1")
    run(
        __doc__,
        {f.__name__: f for f in (footage, whole, archive, rivals, added, sampling)},
        clips=CLIPS,
        footage=(SAMPLES / "noisy.mp4", "a folder of video files"),
    )
