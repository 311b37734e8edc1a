"""Nothing that happens around a run can spoil the kernel cache."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import codecfilt
from codecfilt.kernels import folders as kernel_folders
from codecfilt.kernels import machine_code
from codecfilt.kernels.store import KernelStore
from tests.support import needs_unix

UNIX = needs_unix("fork and permissions")
PROLOGUE = """
import os, sys, time, numpy as np
from codecfilt.dsp import canvas
from codecfilt.kernels import compile_helper, jit
jit.on_first_compile(lambda: print("compiling"))
def moved(kind=np.int16):
    values = np.zeros(4, kind)
    canvas.move_toward(values, np.full(4, 100, kind), 0.5)
    assert values.tolist() == [50] * 4
"""


def python(code="moved()", **variables):
    own = {"NUMBA_CACHE_DIR": os.path.abspath("kernels"), "PYTHONDONTWRITEBYTECODE": "1"} | variables
    done = subprocess.run(
        [sys.executable, "-c", PROLOGUE + code], env=os.environ | own, capture_output=True, timeout=80
    )
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode()


@UNIX
def test_a_forked_child_does_not_use_its_parents_helper():
    code = """
moved()
parents = compile_helper._own.helper
parents.ask = None
if not os.fork():
    moved(np.int32)
    sys.exit(0)
assert os.wait()[1] == 0
del parents.ask
moved(np.int64)
assert compile_helper._own.helper is parents
"""
    python(code)
    assert python("moved(), moved(np.int32), moved(np.int64)") == ""


def test_a_helper_that_prints_and_hangs_costs_only_time():
    Path("site").mkdir()
    Path("site/sitecustomize.py").write_text(
        "import os, time\nprint('hi')\ntime.sleep(60 * ('NUMBA_OPT' in os.environ))"
    )
    assert "compiling" in python("compile_helper._PATIENCE = 0.5; moved()", PYTHONPATH=os.path.abspath("site"))


def test_code_under_another_kernels_name_is_a_miss():
    swap = """
moved()
kinds = [jit._flatten((np.zeros(4, kind), np.zeros(4, kind), 0.5), []) for kind in (np.int16, np.int32)]
store, (ours, other) = canvas.move_toward.store(), ((each, jit.machine_code.host()) for each in kinds)
store.save(other, store.load(ours))
moved(np.int32)
assert store.load(other) != store.load(ours)
"""
    python(swap)
    assert machine_code.load(b"\x31\xc0\xc3", "absent") == 0


def test_a_package_without_its_source_and_a_read_only_one():
    package = shutil.copytree(Path(codecfilt.__file__).parent, "site/codecfilt", ignore=lambda *_: ["__pycache__"])
    subprocess.run([sys.executable, "-m", "compileall", "-q", "-b", package], check=True)
    for path in Path(package).rglob("*.py"):
        path.unlink()
    places = {"PYTHONPATH": os.path.abspath("site"), "NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": os.path.abspath("home")}
    assert "compiling" in python(**places) and list(Path(package).glob("__pycache__/*.kernel"))
    assert python("os.access = lambda *_: False; moved()", **places) == ""


@UNIX
def test_what_others_can_write_is_not_trusted(monkeypatch, caplog):
    store = KernelStore([Path()], "add", "source")
    store.save("ints", b"code")
    next(Path().glob("*.kernel")).chmod(0o666)
    assert store.load("ints") is None
    Path("shared/codecfilt").mkdir(parents=True)
    monkeypatch.setenv("NUMBA_CACHE_DIR", "shared")
    assert kernel_folders.cache_folders.__wrapped__() == (Path("shared/codecfilt").absolute(),)
    Path("shared/codecfilt").chmod(0o777)
    assert Path("shared/codecfilt").absolute() not in kernel_folders.cache_folders.__wrapped__()
    assert "others can write" in caplog.text


def test_an_idle_helper_ends_and_another_takes_over():
    code = """
compile_helper._IDLE_SECONDS = 0.1
moved()
assert compile_helper._own.helper._process.wait(30) == 0
moved(np.int32)
assert "numba" not in sys.modules
"""
    python(code)


def test_source_that_changes_after_the_import_spoils_no_cache():
    shutil.copytree(Path(codecfilt.__file__).parent, "site/codecfilt", ignore=lambda *_: ["__pycache__"])
    Path("site/codecfilt/probe.py").write_text(
        "from codecfilt.kernels.jit import kernel\nN = 1\n@kernel\ndef number(x):\n    return x + N\n"
    )
    use = "from codecfilt import probe\n{}\nprint(probe.number(0))"
    upgrade = "import pathlib; p = pathlib.Path(probe.__file__); p.write_text(p.read_text().replace('= 1', '= 22'))"
    results = [python(use.format(step), PYTHONPATH=os.path.abspath("site")).split()[-1] for step in (upgrade, "")]
    assert results == ["1.0", "22.0"]


def test_the_key_follows_the_cpu_features_and_the_object_header(monkeypatch):
    usual = machine_code.host.__wrapped__()
    monkeypatch.setattr(machine_code, "object", type("FreeThreaded", (), {"__slots__": ("a", "b")}), raising=False)
    assert (larger := machine_code.host.__wrapped__()) != usual
    monkeypatch.setenv("NUMBA_CPU_FEATURES", "-avx512f")
    assert machine_code.host.__wrapped__() != larger and machine_code.host.__wrapped__()[2] == "-avx512f"
