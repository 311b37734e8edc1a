"""Quality of the default filter, its motion modes and its noise estimators. Nothing is told the noise level."""

import subprocess

import numpy as np
from common import (
    CLIPS,
    EFFORTS,
    HQDN3D,
    NOISES,
    clips_in,
    ffmpeg_command,
    header,
    noisy_file,
    psnr,
    read,
    row,
    run,
    with_noise,
)

import codecfilt
from codecfilt.core.noise_profile import BIN_WIDTH, BINS, NoiseProfile, PlaneNoise


def cases(options, folder, kind):
    for path in clips_in(options.clips):
        clean = read(path)
        yield clean, noisy_file(clean, kind, folder)


def denoised(source, folder, **settings):
    result = codecfilt.transcode(source, folder / "out.y4m", overwrite=True, **settings)
    return read(folder / "out.y4m"), result


def true_profile(noisy, clean):
    noise = noisy.astype(np.float32) - clean
    power, bins = np.square(noise), clean.ravel() // BIN_WIDTH
    curve = (np.bincount(bins, power.ravel() / power.mean(), BINS) + 1) / (np.bincount(bins, minlength=BINS) + 1)
    bands = []
    for step in (1, 2, 4):
        b, c = np.roll(noise, step, 2), np.roll(noise, step, 1)
        d = np.roll(b, step, 1)
        bands += [np.mean(np.square(band)) / 4 for band in (noise - b + c - d, noise + b - c - d, noise - b - c + d)]
        noise = (noise + b + c + d) / 2
    return NoiseProfile((PlaneNoise(np.array([*bands, np.mean(np.square(noise))], float), curve),))


def efforts(options, folder):
    """Mean luma PSNR, and the mean gain in chroma."""
    header(
        "noise", "noisy", *EFFORTS, "normal, told the true profile", *(f"chroma gain, {effort}" for effort in EFFORTS)
    )
    for kind in NOISES:
        scores = []
        for clean, source in cases(options, folder, kind):
            noisy = read(source)
            results = [denoised(source, folder, effort=effort)[0] for effort in EFFORTS]
            told = denoised(source, folder, profile=true_profile(noisy[0], clean[0]))[0]
            gains = [np.mean([psnr(r[i], clean[i]) - psnr(noisy[i], clean[i]) for i in (1, 2)]) for r in results]
            scores.append([psnr(clip[0], clean[0]) for clip in (noisy, *results, told)] + gains)
        row(kind, *np.mean(scores, axis=0).tolist())


def motion(options, folder):
    header("mode", "PSNR", "ms of motion a frame", "blocks that took a codec vector")
    results = {mode: [] for mode in ("auto", "codec", "search", "encoder", "zero")}
    for clean, source in cases(options, folder, "h264"):
        for mode, found in results.items():
            clip, run = denoised(source, folder, motion=mode, threads=1)
            found.append((psnr(clip[0], clean[0]), 1000 * run.timings["motion"] / run.frames, run.codec_vector_share))
    for mode, found in results.items():
        quality, time, share = np.mean(found, axis=0).tolist()
        row(mode, quality, time, f"{share:.0%}")


def estimators(options, folder):
    """The error of luma sigma against that of the added noise: the mean over clips, and the worst."""
    names = ("profile", "pca", "median")
    header("noise", *names)
    for kind in NOISES:
        errors = [
            [
                codecfilt.estimate_noise(source, estimator=name).y.sigma
                / (read(source)[0] - clean[0].astype(float)).std()
                - 1
                for name in names
            ]
            for clean, source in cases(options, folder, kind)
        ]
        row(kind, *(f"{np.mean(column):+.1%} ({max(column, key=abs):+.1%})" for column in zip(*errors, strict=True)))


def jumps(options, folder):
    """Sigma 2, then 15 after a cut, then 2 after another, against the three parts filtered alone."""
    header("clip", "frames in a part", "dB against its parts alone", "dB with no noise added")
    for path in clips_in(options.clips):
        luma = read(path)[0]
        clean = [luma, np.ascontiguousarray(luma[:, ::-1]), luma]
        parts = [with_noise([part], sigma)[0] for part, sigma in zip(clean, (2, 15, 2), strict=True)]
        together, alone = (
            codecfilt.denoise(np.concatenate(parts)),
            np.concatenate([codecfilt.denoise(p) for p in parts]),
        )
        row(
            path.stem,
            len(luma),
            psnr(together, np.concatenate(clean)) - psnr(alone, np.concatenate(clean)),
            psnr(codecfilt.denoise(luma), luma),
        )


def flicker(options, folder):
    """On 200 copies of one frame with sigma 10: the mean absolute change from frame to frame, in levels."""
    still = tuple(plane[:1].repeat(200, axis=0) for plane in read(clips_in(options.clips)[0]))
    source = noisy_file(still, 10, folder)
    subprocess.run([*ffmpeg_command(source, HQDN3D)[:-1], folder / "peer.y4m"], check=True)
    clips = {"noisy": read(source), "hqdn3d": read(folder / "peer.y4m")} | {
        e: denoised(source, folder, effort=e)[0] for e in EFFORTS
    }
    header("filter", "mean", "greatest", "strongest periodic part")
    for name, clip in clips.items():
        change = np.abs(np.diff(clip[0].astype(np.float32), axis=0)).mean(axis=(1, 2))[31:-8].astype(float)
        row(name, change.mean(), change.max(), 2 * np.abs(np.fft.rfft(change)[2:]).max() / len(change), digits=3)


if __name__ == "__main__":
    run(__doc__, {f.__name__: f for f in (efforts, motion, estimators, jumps, flicker)}, clips=CLIPS)
