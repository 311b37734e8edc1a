"""Checks the kernels for other CPUs than this one: `make test-cpus`. It compiles them all anew, which takes minutes.

A child process compiles for a CPU without any extensions, and so with narrow vectors and none of x86's intrinsics, as
on ARM. It must give this CPU's pixels, and LLVM must make AArch64 code of every kernel that these runs reach.
"""

import importlib
import os
import pkgutil
import subprocess
import sys
import tempfile
from pathlib import Path

import llvmlite.binding as llvm
import numpy as np

import codecfilt
from benchmarks import faults
from codecfilt.kernels import compile_helper, compiler, machine_code, simd_ir
from codecfilt.kernels.jit import Kernel
from codecfilt.stages.registry import stage_names
from tests.support import NOISY, coloured, ffmpeg, noisy, pan, planes


def results():
    """Return the pixels of runs that are meant to reach the kernels."""
    luma = pan(14, (72, 100))
    clip = tuple(map(noisy, coloured(luma)))
    runs = [{"effort": effort, "tune_for": to} for effort in ("fast", "normal", "best") for to in ("none", "x264:23")]
    runs += [{"filter": name, "sigma": 10} for name in stage_names() if name not in ("patch-svd", "low-rank")]
    found = {str(options): codecfilt.denoise(clip, threads=1, **options)[0] for options in runs}
    found["long scene"] = codecfilt.denoise(noisy(pan(1, (72, 100)).repeat(40, axis=0)), threads=1)
    ramp = np.broadcast_to(np.linspace(30, 36, 200, dtype=np.float32), (6, 144, 200))
    found["dither"] = codecfilt.denoise(noisy(ramp, 3), tune_for="x264:18", dither="auto", threads=1)
    for fault in faults.KINDS:
        spoiled = noisy(fault(luma, np.random.default_rng(1)), 2)
        found[fault.__name__] = codecfilt.denoise(spoiled, filter="none", repair=faults.KINDS[fault], threads=1)
    jumps = np.random.default_rng(1).normal(0, 4, (len(luma), 1, 1))
    found["colour"] = codecfilt.denoise((clip[0], noisy(clip[1] + jumps, 0), clip[2]), filter="none", repair="flicker")[
        1
    ]
    with tempfile.TemporaryDirectory() as folder:
        ffmpeg("-i", NOISY, "-frames:v", 4, "-c:v", "mpeg2video", "-q:v", 20, Path(folder, "blocks.mkv"))
        codecfilt.transcode(Path(folder, "blocks.mkv"), Path(folder, "mended.y4m"), filter="none", repair="blocking")
        found["blocks"] = planes(Path(folder, "mended.y4m"))[0]
        codecfilt.transcode(NOISY, Path(folder, "out.y4m"), duration=0.3, threads=1)
        return found | {"transcoded": planes(Path(folder, "out.y4m"))[0]}


def as_the_plain_cpu(target):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    arm = llvm.Target.from_triple("aarch64-unknown-linux-gnu").create_target_machine("generic", "+neon", opt=1)
    for_this_cpu, dispatcher, met = machine_code.from_ir, compiler.dispatcher, set()

    def also_for_arm(text, symbol):
        assert "llvm.x86" not in text, symbol
        module = llvm.parse_assembly(text, llvm.create_context())
        module.triple, module.data_layout = arm.triple, str(arm.target_data)
        assert arm.emit_object(module)[18:20] == b"\xb7\0", symbol  # ELF's number for AArch64
        return for_this_cpu(text, symbol)

    machine_code.from_ir, compile_helper.machine_code_of = also_for_arm, lambda *_: None
    compiler.dispatcher = lambda kernel: met.add(kernel) or dispatcher(kernel)
    np.savez(target, **results())
    modules = [each.name for each in pkgutil.walk_packages(codecfilt.__path__, "codecfilt.")]
    missed = {
        name
        for module in modules
        if module.split(".")[1] not in ("__main__", "vapoursynth")
        for name, kernel in vars(importlib.import_module(module)).items()
        if isinstance(kernel, Kernel) and not (kernel.inlined or kernel.allocates or kernel in met)
    }
    print(f"{len(met)} kernels compile for AArch64. These were not reached: {', '.join(sorted(missed)) or 'none'}")


def main():
    with tempfile.TemporaryDirectory() as folder:
        cpu = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_OPT": "0", "NUMBA_CACHE_DIR": folder}
        child = subprocess.Popen([sys.executable, "-m", __spec__.name, f"{folder}/theirs.npz"], env=os.environ | cpu)
        ours = results()
        assert child.wait() == 0
        with np.load(f"{folder}/theirs.npz") as theirs:
            for name, pixels in ours.items():  # fused multiplies round otherwise, and a decision may tip
                differences = np.abs(pixels - theirs[name].astype(int))
                assert differences.mean() < 0.05 and differences.max() <= 4, (
                    name,
                    differences.mean(),
                    differences.max(),
                )
    print(f"{len(ours)} results agree between vectors of {simd_ir.WIDE} and 16 lanes")


if __name__ == "__main__":
    as_the_plain_cpu(sys.argv[1]) if sys.argv[1:] else main()
