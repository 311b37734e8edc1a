"""--min-vmaf against one CRF, at an equal worst scene. --footage is a folder of clips, one for each scene."""

import json
import subprocess

import numpy as np
from common import FFMPEG, SAMPLES, clips_in, denoise_command, header, row, run, seconds

FLOOR, FRAMES, SIZE = 92, 72, "640:360"


def mix_of(clips, path):
    """The middle of each clip's first frames, played back and forth where it is too short."""
    scene = f"scale='max(iw,640)':-2,crop={SIZE},setsar=1,format=yuv420p,split[a][b];[b]reverse[c];[a][c]concat"
    for number, clip in enumerate(clips):
        graph = f"trim=end_frame={FRAMES},{scene},trim=end_frame={FRAMES},setpts=N/30/TB"
        part = [
            "-vf",
            graph,
            "-r",
            "30",
            "-frames:v",
            str(FRAMES),
            "-an",
            "-crf",
            "8",
            "-bf",
            "0",
            "-x264-params",
            "stitchable=1",
        ]
        subprocess.run([*FFMPEG, "-noautorotate", "-i", clip, *part, path.with_name(f"{number}.ts")], check=True)
    parts = [path.with_name(f"{number}.ts") for number in range(len(clips))]
    inputs = [word for part in parts for word in ("-i", part)]
    joined = f"concat=n={len(parts)},setpts=N/30/TB,setparams=range=tv:colorspace=bt709"
    subprocess.run([*FFMPEG, *inputs, "-lavfi", joined, "-r", "30", "-crf", "8", "-bf", "0", path], check=True)
    return path


def scene_scores(result, reference, folder):
    """By ffmpeg's own libvmaf, on every frame."""
    alike = "settb=1,setpts=N,setparams=colorspace=bt709"  # ffmpeg would convert between unlike colour tags
    graph = f"[0]{alike}[a];[1]{alike}[b];[a][b]libvmaf=log_fmt=json:log_path=vmaf.json:n_threads=2"
    subprocess.run([*FFMPEG, "-i", result, "-i", reference, "-lavfi", graph, "-f", "null", "-"], check=True, cwd=folder)
    scores = [frame["metrics"]["vmaf"] for frame in json.loads((folder / "vmaf.json").read_text())["frames"]]
    return np.array([each.mean() for each in np.array_split(scores, round(len(scores) / FRAMES))])


def floor(options, folder):
    """Scored against the source with only its noise removed. The time is against one run at the default CRF."""
    source, result = mix_of(clips_in(options.footage), folder / "mix.mp4"), folder / "out.mp4"
    seconds(denoise_command(source, target=(reference := folder / "reference.y4m")))
    header("encoder", "worst scene", "best scene", "size against one CRF", "that CRF", "time")
    for codec, crfs in ("x264", (16, 20, 24)), ("x265", (15, 19, 23)):
        once = seconds(denoise_command(source, "--codec", codec, target=result))
        searched = seconds(denoise_command(source, "--codec", codec, "--min-vmaf", str(FLOOR), target=result))
        size, scores, ladder = result.stat().st_size, scene_scores(result, reference, folder), []
        for crf in reversed(crfs):
            seconds(denoise_command(source, "--codec", codec, "--crf", str(crf), target=result))
            ladder.append((scene_scores(result, reference, folder).min(), np.log(result.stat().st_size), crf))
        worst, log_sizes, tried = np.array(ladder).T
        one_size, one_crf = (np.interp(scores.min(), worst, values) for values in (log_sizes, tried))
        row(codec, scores.min(), scores.max(), f"{size / np.exp(one_size):.0%}", one_crf, searched / once, digits=1)


if __name__ == "__main__":
    run(__doc__, {"floor": floor}, footage=(SAMPLES, "a folder of unlike clips"))
