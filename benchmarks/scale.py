"""What `batch` costs and gains against single runs of `denoise`."""

import json
import shutil

from common import CODECFILT, FOOTAGE, denoise_command, header, noisy_footage, row, run, seconds


def batch(source, folder, *options):
    """Seconds, and the report."""
    shutil.rmtree(folder / "out", ignore_errors=True)
    time = seconds(
        [
            *CODECFILT,
            "batch",
            source,
            "--out-dir",
            folder / "out",
            "--quiet",
            "-y",
            "--json",
            folder / "run.json",
            *options,
        ]
    )
    return time, json.loads((folder / "run.json").read_text())


def long_file(options, folder):
    """Four minutes at 320x180 and 25 frames a second, at the default chunk length."""
    source = noisy_footage(
        options.footage, folder / "film.mp4", 6000, "320:180,setpts=N/25/TB", "-crf", "18", "-preset", "veryfast"
    )
    single = seconds(denoise_command(source, "--threads", "1", target=folder / "single.mp4"))
    header("run", "seconds", "speed against one pass", "size against one pass")
    row("denoise, 1 thread", single, 1.0, "")
    for workers in (1, 2):
        time, report = batch(source, folder, "--workers", workers, "--threads", "1")
        change = report["bytes"] / (folder / "single.mp4").stat().st_size - 1
        row(
            f"batch, {report['files'][0]['chunks']} chunks, {workers} of 1 thread",
            time,
            single / time,
            f"{change:+.2%}",
        )


def short_files(options, folder):
    """200 files of 10 frames at 320x180."""
    source = noisy_footage(options.footage, folder / "short.mp4", 10, "320:180")
    (folder / "in").mkdir()
    for number in range(200):
        shutil.copy(source, folder / "in" / f"{number}.mp4")
    single = min(seconds(denoise_command(source, "--threads", "1", target=folder / "single.mp4")) for _ in range(3))
    header("run", "seconds a file", "speed against a process for each")
    row("denoise, a process for each", single, 1.0)
    for workers in (1, 2):
        time = batch(folder / "in", folder, "--workers", workers, "--threads", "1")[0] / 200
        row(f"batch, {workers} of 1 thread", time, single / time)


if __name__ == "__main__":
    run(__doc__, {f.__name__: f for f in (long_file, short_files)}, footage=FOOTAGE)
