import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from codecfilt.core.frame import sample_type
from codecfilt.dsp import canvas, samples
from codecfilt.dsp.canvas import MARGIN
from tests.support import inside, stress_data


@given(st.integers(1, 70), st.integers(1, 70), st.integers(0, 70))
def test_margins_mirror_the_picture_strip_by_strip(height, width, cut):
    picture, padded, cut = stress_data("random", (height, width)), canvas.new_canvas(height, width), min(cut, height)
    inside(padded, picture.shape)[:] = picture
    for top, bottom in ((cut, height), (0, cut)):
        canvas.mirror_margins(padded, height, width, top, bottom)
    pads = [(MARGIN, size - MARGIN - own) for size, own in zip(padded.shape, picture.shape, strict=True)]
    assert np.array_equal(padded, np.pad(picture, pads, "symmetric"))


@pytest.mark.parametrize("depth", range(8, 17))
@pytest.mark.parametrize("deepen", [False, True])
def test_every_value_survives_the_canvas(depth, deepen):
    plane, out_depth = np.arange(1 << depth, dtype=sample_type(depth)).reshape(-1, 16), 16 if deepen else depth
    plane = np.concatenate([plane, plane[:1], plane])  # each value on an even row and on an odd one
    padded, result = canvas.new_canvas(*plane.shape), np.empty(plane.shape, sample_type(out_depth))
    source = samples.samples_of(plane, depth)
    samples.fill_canvas(source, padded)
    for y in range(len(plane)):
        samples.write_row(padded[MARGIN + y], y, source, samples.samples_of(result, out_depth))
    assert np.array_equal(inside(padded, plane.shape), plane.astype(int) << 13 >> depth)
    assert np.array_equal(result, plane.astype(int) << (out_depth - depth))
