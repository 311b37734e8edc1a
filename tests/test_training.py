"""The makers of examples use the package's private parts, and must keep up with them."""

import hashlib

import numpy as np
import pytest

from tests.support import coloured, noisy, pan
from training import encoder_examples, frame_type_examples, manifest
from training.chance import Chance


def test_an_example_for_the_forecast():
    clip = list(zip(*(noisy(plane, 1) for plane in coloured(pan(20, (160, 256)))), strict=True))
    example = encoder_examples.make(1, [clip])
    assert example.inputs.shape[-1] == len(encoder_examples.INPUTS) and example.errors.mean() > 0
    assert np.isfinite(example.inputs).all() and np.abs(example.changes).max() < 1


def test_an_example_for_the_frame_types():
    clip = list(zip(*(noisy(plane, 1) for plane in coloured(pan(20, (192, 320)))), strict=True))
    example = frame_type_examples.make(2, [clip])
    assert {sum(pattern) for pattern in example.results} == {frame_type_examples.FRAMES - 1}
    assert 0 < np.ptp([example.cost(pattern) for pattern in example.results]) < 1


def test_an_example_of_each_kind_for_the_noise_map():
    pytest.importorskip("skimage")
    from training import cameras, examples, scenes, sources

    pictures = np.stack([noisy(pan(14, (200, 200)), 0)] * 3, axis=1)
    found = sources.Sources([pictures[0].astype(np.float32)], [[pictures]])
    for number, kind in enumerate(cameras.Kind):
        recording = cameras.record(chance := Chance(number), scenes.everyday_scene(chance, found), kind)
        assert len(recording.frames) == scenes.FRAMES
    assert all(np.isfinite(part).all() for part in examples.make(0, 0, True, found)[0])


def test_the_manifest_takes_only_its_own_clips(tmp_path, monkeypatch):
    (tmp_path / "a.mp4").write_bytes(b"a")
    (tmp_path / "clips.csv").write_text(
        f"file,trains,source,sha256\na.mp4,noise,here,{hashlib.sha256(b'a').hexdigest()}\n"
    )
    monkeypatch.setattr(manifest, "MANIFEST", tmp_path / "clips.csv")
    assert manifest.clips_for("noise", tmp_path) == [tmp_path / "a.mp4"] and not manifest.clips_for("dust", tmp_path)
    (tmp_path / "a.mp4").write_bytes(b"b")
    with pytest.raises(SystemExit, match="differs"):
        manifest.clips_for("noise", tmp_path)
