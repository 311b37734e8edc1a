"""What --repair takes out, beside FFmpeg's filters; and what it costs."""

import subprocess
import time

import faults
import numpy as np
from common import CLIPS, FFMPEG, FOOTAGE, clips_in, denoise_command, header, psnr, race, read, row, run, write
from scipy import ndimage

import codecfilt

FRAMES, SIGMA = 30, 2
# Each is listed with the frames that it swallows at either end.
PEERS = {"deflicker": 0, "tmedian": 1, "removegrain=2": 0}
CODINGS = {
    "MJPEG, q 12": "mjpeg -strict -1 -color_range tv -q:v 12",
    "MPEG-2, q 12": "mpeg2video -q:v 12 -bf 2",
    "MPEG-4, q 16": "mpeg4 -q:v 16",
    "H.264, CRF 38": "libx264 -crf 38",
    "H.264 without its loop filter, CRF 38": "libx264 -preset ultrafast -crf 38",
}


def damaged(clip, *kinds):
    rng, luma = np.random.default_rng(0), clip[0].astype(np.float32)
    for kind in kinds:
        luma = kind(luma, rng)
    planes = (plane + SIGMA * rng.standard_normal(plane.shape, np.float32) for plane in (luma, *clip[1:]))
    return tuple(np.clip(np.rint(plane), 0, 255).astype(np.uint8) for plane in planes)


def through_peer(clip, graph, folder):
    """The frames that it swallows stay as they were."""
    source, target, skipped = write(clip, folder / "in.y4m"), folder / "out.y4m", PEERS[graph]
    subprocess.run([*FFMPEG, "-i", source, "-vf", graph, "-fps_mode", "passthrough", target], check=True)
    luma, result = clip[0].copy(), read(target)[0]
    luma[skipped : skipped + len(result)] = result
    return luma


def quality(options, folder):
    """Luma PSNR after each repair and then the default filter, as the mean over the clips."""
    clips = [tuple(plane[:FRAMES] for plane in read(path)) for path in clips_in(options.clips)]
    header("fault", "no repair", "`--repair auto`", *PEERS)
    for kind in (None, *faults.KINDS):
        scores = []
        for clean in clips:
            clip = damaged(clean, *filter(None, [kind]))
            results = [codecfilt.denoise(clip[0], repair=repair) for repair in ("none", "auto")]
            results += [codecfilt.denoise(through_peer(clip, peer, folder)) for peer in PEERS]
            scores.append([psnr(result, clean[0]) for result in results])
        row(kind.__name__.replace("_", " ") if kind else "none", *np.mean(scores, axis=0).tolist(), digits=1)


def dust(options, folder):
    """Dust on moving footage, of which every second frame is taken: what goes of it, and what goes of the picture."""
    header("clip", "dust removed, %", "places erased in 100 frames")
    for path in clips_in(options.clips):
        sound = damaged([read(path)[0][: 2 * FRAMES : 2]])[0].astype(np.float32)
        faulty = np.rint(faults.dust(sound, np.random.default_rng(0)))
        result = codecfilt.denoise(faulty.astype(np.uint8), filter="none", repair="auto")
        near = ndimage.maximum_filter(np.abs(faulty - sound) > 1, (1, 5, 5))
        places = (np.bincount(ndimage.label(frame)[0].ravel())[1:] for frame in (np.abs(result - faulty) > 20) & ~near)
        left = np.sum((result - sound)[near] ** 2) / np.sum((faulty - sound) ** 2)
        row(
            path.stem,
            100 * (1 - float(left)),
            100 * sum(int((each >= 6).sum()) for each in places) / len(sound),
            digits=0,
        )


def blocking(options, folder):
    """The gain in luma PSNR from `--filter none --repair auto`, as the mean and the least over the clips."""
    header("coded as", "mean gain, dB", "least")
    for name, coding in CODINGS.items():
        gains = []
        for path in clips_in(options.clips):
            coded, clean = folder / "coded.mkv", read(path)[0][:12]
            subprocess.run([*FFMPEG, "-i", path, "-frames:v", "12", "-c:v", *coding.split(), coded], check=True)
            codecfilt.transcode(coded, folder / "out.y4m", filter="none", repair="auto", overwrite=True)
            gains.append(psnr(read(folder / "out.y4m")[0], clean) - psnr(read(coded)[0], clean))
        row(name, float(np.mean(gains)), min(gains))


def speed(options, folder):
    """Whole processes on 1080p, into a pipe. The speed is a share of that without --repair."""
    graph = ["-vf", "scale=1920:1080,format=yuv420p", "-frames:v", "120", "-fps_mode", "passthrough"]
    subprocess.run([*FFMPEG, "-stream_loop", "-1", "-i", options.footage, *graph, folder / "clean.y4m"], check=True)
    clean = read(folder / "clean.y4m")
    every = faults.flicker, faults.dust, faults.scratches, faults.columns, faults.hot_pixels
    header("faults", "found", "speed")
    for name, kinds in (("none", ()), ("all five", every)):
        source = write(damaged(clean, *kinds), folder / "in.y4m")
        found = codecfilt.transcode(source, folder / "out.y4m", repair="auto", overwrite=True).repaired
        time.sleep(2)  # the disk is still busy with that file
        times = race({repair: denoise_command(source, "--repair", repair) for repair in ("none", "auto")})
        row(name, ", ".join(found), times["none"] / times["auto"])


if __name__ == "__main__":
    run(__doc__, {f.__name__: f for f in (quality, dust, blocking, speed)}, clips=CLIPS, footage=FOOTAGE)
