from pathlib import Path

import pytest

from codecfilt.kernels import store as kernel_store
from codecfilt.kernels.store import KernelStore

CODE = b"\x31\xc0\xc3"


@pytest.mark.parametrize("spoil", [lambda _: b"", lambda data: data[:-2], lambda data: data[:-2] + b"\x08."])
def test_a_damaged_file_is_a_miss_and_is_mended(spoil):
    store = KernelStore([Path()], "add", "source")
    store.save("ints", CODE)
    assert store.load("ints") == CODE and store.load("floats") is None
    (path,) = Path().iterdir()
    path.write_bytes(spoil(path.read_bytes()))
    assert store.load("ints") is None
    store.save("ints", CODE)
    assert store.load("ints") == CODE


def test_other_source_finds_nothing_and_clears_the_old_away():
    KernelStore([Path()], "add", "before").save("ints", CODE)
    assert KernelStore([Path()], "add", "after").load("ints") is None
    KernelStore([Path()], "add", "after").save("ints", CODE)
    assert len(list(Path().iterdir())) == 1


@pytest.mark.parametrize(
    "changed, counts", [("kernel", True), ("a/steps", True), ("constants", True), ("other", False)]
)
def test_the_hash_covers_what_a_kernel_can_take_in(monkeypatch, changed, counts):
    Path("a").mkdir()
    Path("kernel.py").write_text("from codecfilt.a import (\n    steps,\n)\n")
    Path("a/steps.py").write_text("from codecfilt.constants import N\n")
    Path("constants.py").write_text("N = 1\n"), Path("other.py").write_text("M = 1\n")
    monkeypatch.setattr(kernel_store, "_COMPILER", ())
    monkeypatch.setattr(kernel_store, "_PACKAGE", Path.cwd())
    monkeypatch.setattr(kernel_store, "_source_and_imports", kernel_store._source_and_imports.__wrapped__)
    before = kernel_store.source_hash.__wrapped__(Path.cwd() / "kernel.py")
    Path(f"{changed}.py").write_text(Path(f"{changed}.py").read_text() + "X = 2\n")
    assert (kernel_store.source_hash.__wrapped__(Path.cwd() / "kernel.py") != before) == counts
