"""Translates ffmpeg's spellings into our options, so that its command line runs with `codecfilt denoise` in front."""

import re
from collections.abc import Collection, Iterator, Sequence

from codecfilt.core import parsing
from codecfilt.core.errors import UsageError

_RENAMED = {
    **dict.fromkeys(("-vf", "-filter:v"), "--post-vf"),
    **{"-codec:v": "--codec", "-codec:a": "--audio-codec", "-ab": "--audio-bitrate", "-ac": "--audio-channels"},
    **{"-ar": "--audio-rate", "-map": "--map", "-force_key_frames": "--force-key-frames", "-metadata": "--tag"},
}
_FLAGS = {"-an": "--no-audio", "-sn": "--no-subtitles"}
_OF_ENCODER = re.compile(r"-(g|keyint_min|sc_threshold|bf|tune|profile|level|maxrate|bufsize|\w+-params)(?::v(?::0)?)?")
_OF_VIDEO = re.compile(r"(-crf|-preset|-pix_fmt|-r|-force_key_frames):v(?::0)?|(-[cb]:[va]):0")
_STREAM_TAG = re.compile(r"-metadata:(s(?::.+)?)")
# Before -i, these describe raw input. Its format is found without being named.
_OF_INPUT = {"-r": "--input-rate", "-pix_fmt": "--input-pix-fmt", "-s": "--input-size", "-f": None}
_NO_FILES = ("concat", "lavfi", "v4l2", "dshow", "avfoundation", "x11grab", "gdigrab", "decklink")
_PIPES = {"pipe:": "-", "pipe:0": "-", "pipe:1": "-"}
_ADVICE = {
    **dict.fromkeys(("-hide_banner", "-nostdin", "-stats", "-n", "-dn"), "leave it out"),
    **dict.fromkeys(("-v", "-loglevel", "-nostats"), "give --quiet"),
    **dict.fromkeys(("-filter_complex", "-lavfi", "-af", "-filter:a"), "run it in ffmpeg, and pipe that in"),
    **dict.fromkeys(("-c", "-codec", "-c:s", "-scodec"), "give -c:v for the video; all else is copied where it can be"),
    **dict.fromkeys(("-frames:v", "-vframes"), "give -t"),
    "-re": "leave it out, since a file is sent to udp, rtmp and srt at its own speed",
    "-s": "give -vf scale=W:H",
    "-threads": "give --threads",
    "-map_metadata": "leave it out, or give --metadata public",
    "-hls_time": "give --segment-seconds",
}


def _unknown(option: str, value: str | None, is_before_input: bool) -> UsageError:
    pair = f"{option[1:].partition(':')[0]}={value if value and not value.startswith('-') else 'VALUE'}"
    ways = f"give --encoder-option {pair} if it is the encoder's, or --format-option {pair} if it is the muxer's"
    way_out = _ADVICE.get(option) or (f"give --input-option {pair}" if is_before_input else ways)
    return UsageError(f"{option} is not one of the options of ffmpeg that codecfilt takes; {way_out}")


def _pairs(arguments: Sequence[str], flags: Collection[str]) -> Iterator[tuple[str, str | None]]:
    """Yield each option with its value, and each other word with None."""
    words = iter(arguments)
    for word in words:
        if word == "--":
            yield from ((each, None) for each in (word, *words))
        elif word.startswith("-") and word != "-" and word not in flags and not re.match(r"--[^=]+=", word):
            yield word, next(words, None)
        else:
            yield word, None


def translated(arguments: Sequence[str], own: Collection[str], own_flags: Collection[str]) -> list[str]:
    """Return the arguments in our spellings. `own` are all options of the command, and `own_flags` take no value."""
    letters = "".join(flag[1] for flag in own_flags if len(flag) == 2)
    joined = [word for word in arguments if word[:1] == "-" and word[1:] and set(word[1:]) <= set(letters)]  # as in -qy
    own = {*own, *joined}
    pairs = list(_pairs(arguments, {*own_flags, *_FLAGS, *joined}))
    pairs, rest = (pairs[:at], pairs[at:]) if (at := _place(pairs, "--")) is not None else (pairs, [])
    input_at, words = _place(pairs, "-i") if "--map" in own and "--out-dir" not in own else None, list[str]()
    for place, (option, value) in enumerate(pairs):
        is_before_input = input_at is not None and place < input_at
        if is_before_input and option in _OF_INPUT and value is not None:
            if option == "-f" and value in _NO_FILES:
                raise UsageError(f"-f {value} makes its own input; run it in ffmpeg, and pipe that in")
            words += [f"{_OF_INPUT[option]}={value}"] * bool(_OF_INPUT[option])
        elif place == input_at and value is not None:
            words[:0] = [f"./{value}" if value.startswith("-") and value != "-" else _PIPES.get(value, value)]
        elif option == "-to" and value is not None and "--duration" in own:
            words += _duration(pairs, place, input_at)
        else:
            words += _words_for(option, value, own, is_before_input)
    if input_at is not None:  # only a line that is ffmpeg's gets ffmpeg's choice of streams, and its turning
        has_map = any(word.startswith("--map") for word in words)
        words += ["--autorotate", *["--map=one-of-each"] * (not has_map)]
    return words + [word for word, _ in rest]


def _place(pairs: Sequence[tuple[str, str | None]], *options: str) -> int | None:
    return next((place for place, (option, _) in enumerate(pairs) if option in options), None)


def _duration(pairs: Sequence[tuple[str, str | None]], place: int, input_at: int | None) -> list[str]:
    """Return -to as a duration. ffmpeg lets -t go before it, and counts an output's -to from an input's -ss."""
    start_at, end = _place(pairs, "-ss", "--start"), parsing.seconds(pairs[place][1], "-to")
    counts_from_start = start_at is not None and input_at is not None and start_at < input_at < place
    start = 0 if start_at is None or counts_from_start else parsing.seconds(pairs[start_at][1], "-ss")
    if end <= start:
        raise UsageError("-to lies before -ss; give a later time")
    return [f"--duration={end - start:.6f}"] * (_place(pairs, "-t", "--duration") is None)


def _words_for(option: str, value: str | None, own: Collection[str], is_before_input: bool) -> list[str]:
    if parts := _OF_VIDEO.fullmatch(option):
        option = parts[1] or parts[2]
    if (option, value) == ("-f", "image2"):  # pictures go by their extension
        return []
    if option in own or not option.startswith("-") or option == "-" or option.startswith("--"):
        return [_PIPES.get(option, option), *[value] * (value is not None)]  # type: ignore[list-item]
    if option == "-i":
        raise UsageError(
            "-i is given twice, or to a command that takes its input without it; codecfilt reads one input"
        )
    ours = _FLAGS.get(option) or _RENAMED.get(option)
    if parts := _OF_ENCODER.fullmatch(option):
        ours, value = "--encoder-option", value and f"{parts[1]}={value}"
    elif parts := _STREAM_TAG.fullmatch(option):
        ours, value = "--tag", value and f"{parts[1]}:{value}"
    elif option == "-movflags":
        ours, value = "--format-option", value and f"movflags={value}"
    if ours not in own or (is_before_input and option not in _FLAGS):
        raise _unknown(option, value, is_before_input)
    return [ours if value is None else f"{ours}={value}"]  # type: ignore[list-item]
