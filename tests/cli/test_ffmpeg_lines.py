"""An ffmpeg line runs with `codecfilt denoise` in front, and gives what ffmpeg gives."""

import shlex
import subprocess
from pathlib import Path

import av
import pytest

from codecfilt.core.keyframes import ForcedKeyframes
from tests.support import FFMPEG, ffmpeg, make

LINES = [
    "-i IN -c:v libx264 -preset slow -crf 22 -c:a copy OUT.mp4",
    "-i IN -vf scale=-2:96 -c:v libx264 -profile:v baseline -level 3.0 -pix_fmt yuv420p -movflags +faststart OUT.mp4",
    "-ss 1 -i IN -to 1.5 -an -sn -g 10 OUT.mkv",
    "-i IN -ss 00:00:01 -to 2.2 -map 0:v -map 0:a:1 -c:a aac -ac 1 -ar 22050 OUT.mp4",
    "-i IN -map 0 -map -0:a:0 -c:v libx265 -x265-params keyint=20:min-keyint=20:log-level=0 -c:a copy OUT.mkv",
    "-i IN -c:v libx264 -b:v 300k -maxrate 300k -bufsize 600k -bf 2 -g 50 -tune film -c:a aac -b:a 64k -f flv OUT.flv",
    "-i IN -force_key_frames 'expr:gte(t,n_forced*1)' -c:v libx264 -profile:v main -c:a aac OUT.ts",
    "-i IN -force_key_frames 0:00:00.5,2 -r 10 -map 0:a:m:language:fre -map 0:v:0 -c:a aac OUT.mov",
    "-y -i IN -metadata title=New -metadata:s:a:0 language=ger -x264-params keyint=30:scenecut=0 -c:a aac OUT.mp4",
    "-i IN -movflags frag_keyframe+empty_moov -g 25 -sc_threshold 0 -vf 'crop=128:96,hflip' -c:a aac OUT.mp4",
    "-i TURNED -vf scale=96:-2 -an OUT.mp4",
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lines")
    (folder / "a.srt").write_text("1\n00:00:00,500 --> 00:00:01,000\nline\n")
    inputs = "-f lavfi -i sine=d=3 -f lavfi -i sine=f=900:d=3"
    make(folder / "plain.mkv", "-map 0 -map 1 -map 2 -ac 2 -c:a aac", inputs, "192x144", 3)
    tags = "-map 0 -map 1 -c copy -metadata title=Old -metadata:s:a:0 language=eng -metadata:s:a:1 language=fre"
    ffmpeg("-i", folder / "plain.mkv", "-i", folder / "a.srt", *tags.split(), folder / "in.mkv")
    ffmpeg("-display_rotation 90 -i", folder / "plain.mkv", "-c", "copy", folder / "turned.mp4")
    return folder


def facts(name):
    with av.open(name) as file:
        video = file.streams.video[0].codec_context
        found = {
            "streams": [(s.type, s.codec_context.name) for s in file.streams if s.type != "subtitle"],
            "audio": [(s.codec_context.channels, s.codec_context.rate, s.language) for s in file.streams.audio],
            "video": (video.profile, video.width, video.height, video.pix_fmt),
            "title": file.metadata.get("title"),
        }
        frames = list(file.decode(video=0))
    return found | {
        "keyframes": [n for n, frame in enumerate(frames) if frame.key_frame],
        "frames": round(len(frames), -1),
    }


@pytest.mark.parametrize("line", LINES)
def test_a_line_gives_what_ffmpeg_gives(folder, cli, line):
    def words(name):
        paths = {"IN": str(folder / "in.mkv"), "TURNED": str(folder / "turned.mp4")}
        return [paths.get(word, word.replace("OUT", name)) for word in shlex.split(line)]

    subprocess.run([*FFMPEG, *words("theirs")], check=True, stdin=subprocess.DEVNULL)
    done = cli("denoise", *words("ours"))
    assert done.status == 0, done.err
    assert facts(words("ours")[-1]) == facts(words("theirs")[-1])


def test_a_track_that_ffmpeg_would_drop_is_named(folder, cli):
    assert "-map 0 keeps it" in cli("denoise", "-i", folder / "in.mkv", "-preset", "ultrafast", "out.mkv").err


def test_a_new_title_replaces_the_old_in_mp4_and_matroska(cli):
    for name in "mp4", "mov", "mkv":
        make(f"in.{name}", "-metadata title=Old -metadata artist=Same")
        assert (
            cli("denoise", f"in.{name}", f"out.{name}", "-metadata", "title=New", "--strict", "--filter=none").status
            == 0
        )
        content = Path(f"out.{name}").read_bytes()
        assert (b"New" in content, b"Old" in content, b"Same" in content) == (True, False, True)


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("-refs 3", "--encoder-option refs=3"),
        ("-filter_complex hflip", "-filter_complex is not"),
        ("-i other.mkv", "one input"),
        ("-map 0:a:5", "matches no stream"),
        ("-force_key_frames expr:open(t)", "cannot be"),
        ("--format-option nothing=1", "no option nothing"),
    ],
)
def test_what_cannot_be_taken_is_named_whole(cli, words, said):
    done = cli("denoise", "-i", make("in.mkv"), *words.split(), "out.mp4")
    assert done.status == 2
    assert said in done.err


@pytest.mark.parametrize(
    "rule",
    [
        "expr:gte(t,n_forced*0.3)",
        "expr:not(mod(n,3))",
        "expr:if(isnan(prev_forced_n),1,eq(n,prev_forced_n+3))",
        "0,0.3,0.55,0.9",
    ],
)
def test_rules_for_keyframes(rule):
    forced = ForcedKeyframes(rule)
    assert [n for n in range(11) if forced.is_forced(n / 10)] == [0, 3, 6, 9]


@pytest.mark.parametrize("words", [("-g", "20"), ("-force_key_frames", "expr:gte(t,n_forced*0.8)")])
def test_chunks_keep_a_fixed_keyframe_interval(folder, run, words):
    (row,) = run(folder / "in.mkv", "--chunk-seconds=1", *words)
    assert row["chunks"] == 3
    assert facts("out/in.mkv")["keyframes"] == [0, 20, 40, 60]


def test_our_own_letters_can_be_joined(cli):
    done = cli("denoise", "-qy", make("in.mkv"), make("out.nut"))
    assert (done.status, done.err) == (0, "")
