"""The page, in a real browser."""

import base64
import io
import json
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from codecfilt import compare, transcode
from codecfilt.api import tries
from codecfilt.viewer import page as pages
from tests.support import ffmpeg, make, pictures

NAME = "a<b onclick=x>&amp;.mkv" if shutil.which("sh") else "a&amp;.mkv"
HLG = "setparams=color_trc=arib-std-b67:color_primaries=bt2020:colorspace=bt2020nc"


def data_of(path):
    return json.loads(re.search(r'application/json">(.*?)</script>', Path(path).read_text("utf-8"))[1])


@pytest.fixture(scope="module")
def browser():
    webdriver = pytest.importorskip("selenium.webdriver")
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        pytest.skip("it needs Debian's chromium and chromium-driver")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in ("--headless", "--disable-gpu", "--disable-background-networking", "--window-size=1100,1000"):
        options.add_argument(flag)
    if hasattr(os, "geteuid") and os.geteuid() == 0:  # Chromium's sandbox refuses root
        options.add_argument("--no-sandbox")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


class Page:
    def __init__(self, browser, path):
        self.browser = browser
        browser.get(Path(path).absolute().as_uri())
        self.settle()

    def settle(self):
        self.browser.execute_async_script(
            "const wait = () => (wanted && state.stretch === wanted ? arguments[0]() : setTimeout(wait, 5)); wait();"
        )

    def __getitem__(self, name):
        return self.browser.find_element("id", name)

    def keys(self, text):
        self["screen"].send_keys(text)
        self.settle()

    def shown(self):
        """The canvas, without the black around the picture."""
        url = self.browser.execute_script("return canvas.toDataURL()")
        image = Image.open(io.BytesIO(base64.b64decode(url.partition(",")[2])))
        pixels = np.array(image).astype(int)
        drawn = pixels[..., 3] > 0
        return pixels[drawn.sum(axis=1) > 1][:, drawn.any(axis=0), :3]

    @property
    def frame(self):
        return int(self["frame"].get_attribute("value"))


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    source = make(folder / NAME, "-c:v ffv1 -pix_fmt yuv444p", seconds=3)
    ffmpeg(
        "-i",
        source,
        "-vf",
        "gblur=sigma=0.8:planes=1:enable='between(t,1,1.99)',lutyuv=u=val+3",
        "-c:v",
        "ffv1",
        folder / "out.mkv",
    )
    compare(source, folder / "out.mkv", report=folder / "page.html")
    return folder


@pytest.fixture
def page(browser, report):
    yield Page(browser, report / "page.html")
    assert browser.get_log("browser") == []


def rgb(name, number):
    return pictures(name)[number].reformat(format="rgb24").to_ndarray().astype(int)


def test_it_leads_with_the_verdict_and_loads_nothing(page):
    header = page.browser.find_element("tag name", "header")
    assert header.text.startswith("✗ Keep the source")
    assert NAME in header.text
    assert len(re.findall(r"\(\d+\.\d kB\)", header.text)) == 2
    assert "VMAF" in page["reasons"].text
    assert page["figures"].text.startswith("It is whole")
    assert "audio track" in page["checked"].get_attribute("textContent")
    assert len(page["chart"].find_element("tag name", "polyline").get_attribute("points").split()) == 12
    assert page["stretches"].text.split("\n") == ["Worst", "Dark", "Typical", "Largest change"]
    assert page.browser.execute_script("return performance.getEntriesByType('resource').length") == 0


def test_flip_wipe_and_side_show_the_decoded_pixels_of_one_frame(page, report):
    page["frame"].send_keys("\ue011")  # Home
    for name in "pixel", "forward", "forward", "flip":
        page[name].click()
    number = round(25 * data_of(report / "page.html")["stretches"][0]["times"][2])
    result, name = page.shown(), page["left"].text
    page["flip"].click()
    source = page.shown()
    assert (name, page["left"].text) == ("Result", "Source") and page["status"].text.startswith(f"{number / 25:.2f} s")
    assert (
        np.abs(source - rgb(report / NAME, number)).max() <= 1
        and np.abs(result - rgb(report / "out.mkv", number)).max() <= 1
    )
    page["wipe"].click()
    wiped = page.shown()
    assert np.array_equal(wiped[:, :47], source[:, :47]) and np.array_equal(wiped[:, 50:], result[:, 50:])
    page["split"].send_keys("\ue012")  # the left arrow moves the wipe, and not the frame
    assert not np.array_equal(page.shown(), wiped) and page.frame == 2
    page["side"].click()
    both = page.shown()
    assert np.array_equal(both[:, :96], source) and np.array_equal(both[:, -96:], result)
    page["b"].send_keys("Source")
    assert page["right"].text == "Source"


def test_playing_looping_and_stepping(page):
    page["frame"].send_keys("\ue011")  # Home
    page.keys("\ue012")
    assert page.frame == 11
    page.keys("l\ue014")
    assert page.frame == 11
    page["play"].click()
    page.browser.execute_async_script(
        "const wait = () => (state.timer ? setTimeout(wait, 5) : arguments[0]()); wait();"
    )
    page["back"].click()
    assert page.frame == 10
    page["loop"].click()
    page.keys(" ")
    page.browser.execute_async_script(
        "const wait = () => (state.frame == 3 ? arguments[0]() : setTimeout(wait, 2)); wait();"
    )
    assert page["play"].get_attribute("aria-pressed") == "true"
    page["frame"].send_keys("\ue011")  # Home
    assert page.frame == 0 and page["play"].get_attribute("aria-pressed") == "false"
    page.keys("]")
    page["stretches"].find_elements("tag name", "button")[2].click()
    page.settle()
    assert page["stretches"].find_element("css selector", "[aria-pressed=true]").text == "Typical"


def test_zooming_and_panning(page):
    from selenium.webdriver import ActionChains

    page.keys("f1")
    page.browser.execute_script("state.centre = [0.5, 0.5]")
    plain = page.shown()
    page["in"].click()
    assert np.array_equal(page.shown(), plain.repeat(2, 0).repeat(2, 1))
    page.keys("+++")
    before = page.shown()
    page.keys("\ue008\ue014")  # Shift and the right arrow
    assert np.array_equal(page.shown()[:, :-60], before[:, 60:])
    ActionChains(page.browser).drag_and_drop_by_offset(page["screen"], 60, 0).perform()
    assert np.array_equal(page.shown(), before)
    page["out"].click()
    assert page["status"].text.endswith("800%")
    page["fit"].click()
    assert page.shown().shape[0] % 64 == 0 and page["fit"].get_attribute("aria-pressed") == "true"


def test_shadows_and_what_was_removed(page):
    page.keys("f1")
    plain = page.shown()
    page["lift"].click()
    dark = (plain > 10) & (plain < 60)
    assert (page.shown() - plain)[dark].min() > 40
    page["luma"].click()
    removed = page.shown()
    assert np.ptp(removed, axis=2).max() <= 1 and removed.std() > 30 and "luma" in page["left"].text
    page["colour"].click()
    assert np.median(page.shown(), axis=(0, 1)) == pytest.approx([128, 137, 79], abs=1)  # 3 levels of U, times 8


def test_a_narrow_window_needs_no_scrolling_sideways(page):
    metrics = {"width": 360, "height": 700, "deviceScaleFactor": 2, "mobile": True}
    page.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    try:
        assert page.browser.execute_script("return document.documentElement.scrollWidth") == 360
    finally:
        page.browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


def test_rotation_aspect_and_ten_bits(browser):
    make("plain.mp4", "-vf setsar=2 -pix_fmt yuv444p10le -qp 0", seconds=0.2)
    ffmpeg("-display_rotation 90 -i plain.mp4 -c copy in.mp4")
    compare("in.mp4", "in.mp4", report="page.html")
    page = Page(browser, "page.html")
    page.keys("f+1+")
    assert page.shown().shape[:2] == (192, 64)
    assert np.abs(page.shown()[::2] - np.rot90(rgb("plain.mp4", 0))).mean() < 1


def test_hdr_is_mapped_and_repairs_are_shown():
    box = "drawbox=30:20:6:6:white:fill:enable='eq(n,12)'"
    ffmpeg(f"-f lavfi -i color=gray:s=96x64:d=1,noise=alls=4:allf=t,{box},format=yuv420p10le,{HLG} -c:v ffv1 in.mkv")
    transcode("in.mkv", "out.mkv", repair="dust", codec="ffv1", report="page.html")
    repair = data_of("page.html")["stretches"][-1]
    assert repair["title"] == "Repair 1" and repair["times"][repair["first"]] == 0.48
    assert "HDR is mapped" in repair["about"] and repair["versions"][0]["depth"] == 10


def test_the_page_keeps_to_its_size(monkeypatch):
    monkeypatch.setattr(pages, "PICTURE_BYTES", 3_000_000)
    ffmpeg("-f lavfi -i color=gray:s=1280x720:d=0.24,noise=alls=90:allf=t -c:v rawvideo in.nut")
    compare("in.nut", "in.nut", report="page.html")
    assert Path("page.html").stat().st_size < 3_100_000 and len(data_of("page.html")["stretches"]) == 4


def test_a_preview_of_tries(cli, browser):
    make("in.mp4", "-crf 10", seconds=2)
    tries = ["--crf 20", "--crf 35 --grain auto -c:v x264", "--post-vf 'scale=128:-2' --preset ultrafast"]
    assert (
        cli("preview", "in.mp4", "page.html", "--at=1.2", "--effort=fast", *(f"--try={each}" for each in tries)).status
        == 0
    )
    page = Page(browser, "page.html")
    assert page["a"].text.split("\n") == ["Source", "Plain", "Try 1", "Try 2"] and page["status"].text.startswith(
        "1.20 s"
    )
    rows = [row.text for row in browser.find_elements("tag name", "tr")[1:]]
    assert rows[1].endswith("codecfilt denoise in.mp4 in-clean.mp4 --effort fast --crf 20 Copy") and rows[3].startswith(
        "Plain 3"
    )
    sizes = [int(re.search(r"(\d+) kb/s", row)[1]) for row in rows]
    assert sizes[0] > sizes[1] != sizes[2]
    for target, words in ("a.png", "--crf 20"), ("a.html", "--no-such"), ("a.html", "--size 1M"):
        assert cli("preview", "in.mp4", target, f"--try={words}").status == 2


def test_a_previews_command_takes_a_name_with_a_leading_dash(cli):
    make("-in.mp4")
    assert cli("preview", "--try=--filter none", "--", "-in.mp4", "page.html").status == 0
    assert "codecfilt denoise ./-in.mp4 " in Path("page.html").read_text("utf-8")


def opened_at(stretch):
    return stretch["times"][stretch["first"]]


def test_a_fault_late_in_its_second_and_low_in_an_hd_picture_is_shown(browser, monkeypatch):
    monkeypatch.setattr(pages, "PICTURE_BYTES", 6_000_000)
    ffmpeg("-f lavfi -i smptehdbars=s=1920x1080:r=10:d=2 -preset ultrafast in.mp4")
    ffmpeg("-i in.mp4 -vf drawbox=1500:860:320:200:magenta:fill:enable='between(n,17,19)' -preset ultrafast out.mp4")
    compare("in.mp4", "out.mp4", report="page.html")
    page = Page(browser, "page.html")
    for keys, stretch in zip(("f", "]"), data_of("page.html")["stretches"], strict=False):
        page.keys(keys)
        assert 1.7 <= opened_at(stretch) <= 1.9
        assert "pixels of 1920×1080" in stretch["about"]
        assert (np.abs(page.shown() - (255, 0, 255)).max(axis=2) < 60).mean() > 0.1


def test_the_chart_has_a_time_axis_and_can_be_clicked(page):
    from selenium.webdriver import ActionChains

    assert {"0:00", "0:01", "0:02"} <= set(page["chart"].text.split())
    page.browser.execute_script("arguments[0].scrollIntoView()", page["chart"])
    ActionChains(page.browser).move_to_element_with_offset(
        page["chart"], 34 - page["chart"].size["width"] // 2, 0
    ).click().perform()
    page.settle()
    assert page["status"].text.startswith("0.00 s")


def test_the_largest_repairs_are_ringed_and_zoomed_into(browser):
    specks = ",".join(
        f"drawbox={10 + 14 * n}:44:{3 + n}:{3 + n}:white:fill:enable='eq(n,{5 + 3 * n})'" for n in range(5)
    )
    ffmpeg(f"-f lavfi -i color=gray:s=96x64:d=1,noise=alls=4:allf=t,{specks} -c:v ffv1 in.mkv")
    transcode("in.mkv", "out.mkv", repair="dust", codec="ffv1", report="page.html")
    repairs = [each for each in data_of("page.html")["stretches"] if each["title"].startswith("Repair")]
    assert [opened_at(each) for each in repairs[:3]] == [0.68, 0.56, 0.44]
    page = Page(browser, "page.html")
    page["stretches"].find_element("xpath", "*[text()='Repair 1']").click()
    page.settle()
    assert (np.ptp(page.shown(), axis=2) > 100).any()  # the ring is the only colour
    page.keys("ff+++")
    rows, columns = np.nonzero(page.shown().min(axis=2) > 200)
    assert (rows.mean(), columns.mean()) == pytest.approx(np.array(page.shown().shape[:2]) / 2, abs=130)


def test_hdr_is_drawn_as_each_side_plays_and_with_smooth_shadows(browser):
    ramp = "format=yuv420p10le,geq=lum=64+X:cb=512:cr=512,setparams=color_trc=smpte2084:color_primaries=bt2020"
    ffmpeg(f"-f lavfi -i color=s=256x64:d=0.2,{ramp} -c:v ffv1 in.mkv")
    ffmpeg("-i in.mkv -vf setparams=color_trc=unknown:color_primaries=unknown -c:v ffv1 out.mkv")
    compare("in.mkv", "out.mkv", report="page.html")
    page = Page(browser, "page.html")
    page.keys("f1h")
    result = page.shown()
    page.keys("f")
    source = page.shown()
    assert np.abs(source - result).mean() > 10
    assert np.diff(source[0, 40:, 0]).max() <= 2


def test_keys_reach_the_picture_after_a_click_and_the_wipe_can_be_dragged(page):
    from selenium.webdriver import ActionChains

    page["lift"].click()
    ActionChains(page.browser).send_keys(" ").perform()
    assert page["play"].get_attribute("aria-pressed") == page["lift"].get_attribute("aria-pressed") == "true"
    ActionChains(page.browser).drag_and_drop_by_offset(page["screen"], page["screen"].size["width"] // 4, 0).perform()
    assert page["split"].get_attribute("value") == "75"


def test_on_a_phone_the_picture_is_in_the_first_screen(page):
    metrics = {"width": 400, "height": 700, "deviceScaleFactor": 2, "mobile": True}
    page.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    try:
        assert page["screen"].location["y"] < 400
    finally:
        page.browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


def test_a_try_shows_its_warnings_and_its_command_can_be_copied(cli, browser):
    make("in.mkv", "-pix_fmt yuv444p")
    assert cli("preview", "in.mkv", "page.html", "--try=--filter none -f mp4").status == 0
    Page(browser, "page.html")
    row = browser.find_elements("tag name", "tr")[-1]
    assert "chroma detail" in row.text
    assert "about " in row.text
    row.find_element("tag name", "button").send_keys(" ")
    assert row.find_element("tag name", "button").text == "Copied"


def test_a_wrong_last_try_is_found_before_any_runs(cli, monkeypatch):
    monkeypatch.setattr(tries, "write_to_goal", None)
    assert cli("preview", make("in.mkv"), "page.html", "--try=--crf 20", "--try=--codec none").status == 2


def test_the_measurements_page_fits_a_phone_and_shows_portraits_upright(cli, browser):
    ffmpeg(f"-display_rotation 90 -i {make('plain.mp4')} -c copy in.mp4")
    assert cli("measure", "in.mp4", "--crf=20,30", "--report=page.html").status == 0
    browser.execute_cdp_cmd(
        "Emulation.setDeviceMetricsOverride", {"width": 400, "height": 700, "deviceScaleFactor": 1, "mobile": True}
    )
    try:
        browser.get(Path("page.html").absolute().as_uri())
        assert browser.execute_script("return document.documentElement.scrollWidth") == 400
        assert browser.execute_script("return document.querySelector('.before').naturalWidth") == 64
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
