"""What `codecfilt measure` finds in front of real encoders, and how well its samples predict a whole film."""

import logging
import subprocess
import time

import numpy as np
from common import CLIPS, FFMPEG, SAMPLES, clips_in, header, row, run

import codecfilt
from codecfilt.measure.curves import bd_rate

METRICS = ("psnr_y", "vmaf_neg", "xpsnr")
PEERS = ("lavfi:atadenoise",)
CRFS = {"x264": (18, 22, 26, 30), "x265": (20, 24, 28, 32), "av1": (24, 30, 36, 42), "vp9": (22, 28, 34, 40)}
SMALL = {"pre_vf": "crop='min(iw,640)':'min(ih,360)'", "duration": 2}  # for the slow encoders and the many rivals


def measured(options, codec="x264", **more):
    return codecfilt.measure_savings(clips_in(options.footage), codec=codec, crf=CRFS[codec], **more)


def shown(percents):
    return " / ".join("none" if each is None else f"{each:+.1f}%" for each in percents)


def summed(corpus, figure):
    return shown(corpus.summary["bd_rate"][metric][figure] for metric in METRICS)


def whole(options, folder):
    """Whole clips with `measure`'s defaults: BD-rate against a plain encode by PSNR / VMAF-NEG / XPSNR."""
    corpus = codecfilt.measure_savings(clips_in(options.footage), split=True)
    header("clip", "BD-rate", "of the filter alone, by PSNR")
    for each in corpus.measured:
        alone = each["split"].get("psnr_y", {}).get("filter")
        row(each["source"].rpartition("/")[2], shown(each["bd_rate"][m]["percent"] for m in METRICS), shown([alone]))
    row("worst", summed(corpus, "worst"), "")
    row("mean", summed(corpus, "mean"), shown([corpus.summary["split"]["psnr_y"]["filter"]]))
    print(f"\nProcessor time against plain encodes: {corpus.summary['processor_time']['ratio']:.2f}")


def encoders(options, folder):
    """Each encoder, on the middle 640x360 pixels of each clip's first two seconds."""
    header("encoder", "mean", "worst clip, by each metric", "clips with a BD-rate")
    for codec in CRFS:
        corpus = measured(options, codec, **SMALL)
        counts = " / ".join(str(corpus.summary["bd_rate"][metric]["clips"]) for metric in METRICS)
        row(codec, summed(corpus, "mean"), summed(corpus, "worst"), counts)


def mean_between(plain, other, way):
    """The mean BD-rates of one way of `other`, against the plain encodes of `plain`."""

    def curve(file, name, metric):
        return [
            (each["bytes"], each[metric]) for each in ((point | point["compare"])[name] for point in file["points"])
        ]

    pairs = list(zip(plain.measured, other.measured, strict=True))
    rates = ([bd_rate(curve(a, "plain", m), curve(b, way, m))["percent"] for a, b in pairs] for m in METRICS)
    return shown(np.mean([rate for rate in each if rate is not None]) for each in rates)


def rivals(options, folder):
    """Other ways to a smaller file than x264 medium makes, on the same parts as `encoders`."""
    medium, slow = (
        measured(options, compare=PEERS, **SMALL),
        measured(options, preset="veryslow", filter="none", **SMALL),
    )
    header("way", "mean")
    row("codecfilt", mean_between(medium, medium, "filtered"))
    row("x264 veryslow", mean_between(medium, slow, "plain"))
    for peer in PEERS:
        row(peer.removeprefix("lavfi:"), mean_between(medium, medium, peer))


def depth(options, folder):
    """Ten bits against a plain x265 encode in eight, on the same parts as `encoders`."""
    eight, ten = (measured(options, "x265", pix_fmt=name, **SMALL) for name in ("yuv420p", "yuv420p10le"))
    header("way", "mean")
    row("plain, 10 bits", mean_between(eight, ten, "plain"))
    row("codecfilt, 10 bits", mean_between(eight, ten, "filtered"))


def added(options, folder):
    """White noise of sigma 6 on clean clips: the saving at x264's CRF, and the gain in PSNR against the clean clip."""
    corpus = codecfilt.measure_savings(clips_in(options.clips), add_noise="white:6", crf=(18, 23, 28))
    header("CRF", "saving", "gain")
    for points in zip(*(each["points"] for each in corpus.measured), strict=True):
        gain = np.mean([point["filtered"]["psnr_y"] - point["plain"]["psnr_y"] for point in points])
        row(points[0]["crf"], f"{np.mean([point['saving'] for point in points]):.0%}", f"{gain:+.2f} dB")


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
        {f.__name__: f for f in (whole, encoders, rivals, depth, added, sampling)},
        clips=CLIPS,
        footage=(SAMPLES / "noisy.mp4", "a folder of video files"),
    )
