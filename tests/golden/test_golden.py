"""Results that a change may not alter unawares. `make goldens` writes them anew.

Where the arithmetic is that of the machine that wrote them, they must be identical. Elsewhere a last bit may tip a
pixel, and so an encoder's choices: then checksums of pictures are passed over, and figures may differ a little.
"""

import json
import os
import re
from pathlib import Path

import pytest

from tests.golden import cases

FOLDER = Path(__file__).with_name("expected")


def assert_near(found, expected, path=""):
    if isinstance(expected, dict):
        assert found.keys() == expected.keys(), path
        for key in expected.keys() - {"checksum"}:
            assert_near(found[key], expected[key], f"{path}/{key}")
    elif isinstance(expected, list):
        for number, pair in enumerate(zip(found, expected, strict=True)):
            assert_near(*pair, f"{path}/{number}")
    elif isinstance(expected, str) and not path.endswith("/times"):
        assert re.sub(r"[-+]?[\d.]+", "N", found) == re.sub(r"[-+]?[\d.]+", "N", expected), path
    elif path.endswith("/audio/bytes"):  # the AAC encoders of FFmpeg 8 and 9 differ by a sixth on a pure tone
        assert found == pytest.approx(expected, rel=0.2), path
    elif isinstance(expected, float) or re.search("bytes|bitrate", path) and expected:
        assert found == pytest.approx(expected, rel=0.05, abs=2 if "percent" in path else 0.03), path
    else:
        assert found == expected, path


def with_size_but_for_audio(result):
    """The audio's bytes have a tolerance of their own, so the file's size is compared without them."""
    if not result.get("report", {}).get("bytes"):
        return result
    audio = sum(file.get("audio", {}).get("bytes", 0) for file in result["files"].values())
    return result | {"report": result["report"] | {"bytes": result["report"]["bytes"] - audio}}


def assert_golden(name, found, exact=False):
    path = FOLDER / f"{re.sub(r'[^a-z0-9]+', '-', name)}.json"
    if os.environ.get("WRITE_GOLDENS"):
        path.write_text(json.dumps({"arithmetic": cases.arithmetic(), "result": found}, indent=1) + "\n")
    golden = json.loads(path.read_text())
    if exact or golden["arithmetic"] == cases.arithmetic():
        assert found == golden["result"]
    else:
        assert_near(with_size_but_for_audio(found), with_size_but_for_audio(golden["result"]))


@pytest.mark.parametrize("name", cases.FILTER_RUNS)
def test_the_filters_pixels(name):
    options = cases.FILTER_RUNS[name]
    assert_golden(f"filter, {name}", cases.run_filter(options), exact="sigma" in options)


@pytest.mark.parametrize("name", cases.JOBS)
def test_a_jobs_packets_times_warnings_and_json(name, cli, run):
    assert_golden(name, cases.run_job(cases.JOBS[name], cli))


def test_the_tolerant_comparison_still_sees_a_change():
    golden = json.loads((FOLDER / "default.json").read_text())["result"]
    for key, value in ("frames", 59), ("video_bytes", 1.1 * golden["report"]["video_bytes"]), ("tuned_for", "none"):
        with pytest.raises(AssertionError):
            assert_near(golden | {"report": golden["report"] | {key: value}}, golden)
