"""The published methods: their quality and speed side by side, and their papers' own experiments."""

import time

import numpy as np
from common import CLIPS, HQDN3D, clips_in, ffmpeg_command, header, psnr, read, row, run, seconds, with_noise, write

import codecfilt
from codecfilt.core import system
from codecfilt.core.frame import Frame
from codecfilt.noise.synthetic import SyntheticNoise

CHAINS = (
    "mcwave", "mc-recursive", "fuzzy-shrink", "mc-recursive,fuzzy-shrink", "dwt-dct", "selective-recursive",
    "dwt-dct,selective-recursive", "multires-bilateral", "patch-svd,multires-bilateral", "adaptive-median", "low-rank",
)  # fmt: skip


def named(options, stem):
    path = next((path for path in clips_in(options.clips) if path.stem == stem), None)
    if path is None:
        print(f"There is no clip named {stem} in {options.clips}.")
    return path and read(path)


def luma_score(noisy, clean, chain, **settings):
    return psnr(codecfilt.denoise(noisy[0], filter=chain, **settings), clean[0])


def quality(options, folder):
    """Mean luma PSNR with white noise of sigma 20, which is given."""
    clips = [(with_noise(clean, 20), clean) for clean in map(read, clips_in(options.clips))]
    header("chain", "PSNR")
    for chain in CHAINS:
        row(chain, float(np.mean([luma_score(*pair, chain, sigma=20) for pair in clips])))


def speed(options, folder):
    """352x288 in colour, from memory to memory, beside hqdn3d on a file."""
    first = read(clips_in(options.clips)[0])
    sizes = (288, 352), (144, 176), (144, 176)
    picture = [
        np.pad(p, ((0, 0), (0, h), (0, w)), "symmetric")[:, :h, :w] for p, (h, w) in zip(first, sizes, strict=True)
    ]
    clip = with_noise([np.pad(plane, ((0, 300), (0, 0), (0, 0)), "reflect")[:300] for plane in picture], 20)
    peer = 300 / seconds(ffmpeg_command(write(clip, folder / "noisy.y4m"), HQDN3D))
    header("chain", "fps", "share of hqdn3d's speed")
    for chain in (*CHAINS, "patch-svd"):
        frames, times = 20 if "svd" in chain or "rank" in chain else 300, []
        for count in (2, frames) if frames == 20 else (2, frames, frames, frames):
            start = time.perf_counter()
            codecfilt.denoise([plane[:count] for plane in clip], filter=chain, sigma=20)
            times.append(time.perf_counter() - start)
        fps = frames / np.median(times[1:])
        row(chain, f"{fps:.3g}", f"{fps / peer:.2g}")


def tennis(options, folder):
    if clean := named(options, "tennis"):
        header("chain", "sigma 10", "sigma 15", "sigma 20")
        chains = [f"dwt-dct=shrink={shrink},selective-recursive" for shrink in ("soft", "neigh", "level")]
        chains += [
            f"mc-recursive{keys},fuzzy-shrink"
            for keys in ("", "=refine=false", "=spare=false", "=spare=false:floor=false")
        ]
        for chain in chains:
            row(chain, *(luma_score(with_noise(clean, sigma), clean, chain, sigma=sigma) for sigma in (10, 15, 20)))


def impulses(options, folder):
    """No sigma is given."""
    if clean := named(options, "coastguard"):
        chains = ("none", "adaptive-median", "low-rank", "adaptive-median,mcwave")
        header("noise", *chains)
        for text in ("white:20+impulse:0.2", "white:50+shot:15+impulse:0.2", "white:10+shot:25+impulse:0.2"):
            noise = SyntheticNoise.parse(text)
            noisy = np.array(
                [noise.added_to(Frame((plane,)), 0, index).planes[0] for index, plane in enumerate(clean[0])]
            )
            row(text, *(luma_score([noisy], clean, chain) for chain in chains))


if __name__ == "__main__":
    system.keep_freed_memory()  # as the command line does
    run(__doc__, {f.__name__: f for f in (quality, speed, tennis, impulses)}, clips=CLIPS)
