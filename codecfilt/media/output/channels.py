"""Which channel layout converted audio gets."""

import functools
import io
from fractions import Fraction

import av

from codecfilt.core import memory
from codecfilt.media import log
from codecfilt.media.output.containers import Container, open_output

# The layout that a track gets if it states only its count of channels. `_AS_PLAYED` has what players assume.
_BY_COUNT = {1: "mono", 2: "stereo", 3: "3.0", 4: "quad", 5: "5.0", 6: "5.1", 7: "6.1", 8: "7.1"}
_AS_PLAYED = _BY_COUNT | {3: "2.1", 4: "4.0"}
# Where its own cannot be had, a track gets the first of these that has a place for each of its channels.
_COMMON = ("mono", "stereo", "3.0", "quad", "4.0", "5.0", "5.0(side)", "5.1", "5.1(side)", "6.1", "7.1")
# AAC can describe any other, but in a way that many players do not understand.
_PLAIN_AAC = ("mono", "stereo", "3.0", "4.0", "5.0", "5.1", "7.1")
_SIDES, _BACKS = {"SL", "SR"}, {"BL", "BR"}
_REHEARSED_SAMPLES = 8192


def named(layout: av.AudioLayout, guesses: dict[int, str] = _BY_COUNT) -> str:
    return guesses.get(layout.nb_channels, layout.name) if layout.name.endswith(" channels") else layout.name


def encoder_options(codec: str, layout: str) -> dict[str, str]:
    """Return the options for this layout. Without its mapping family, libopus misplaces the channels of some."""
    return {"mapping_family": "1"} if codec == "libopus" and av.AudioLayout(layout).nb_channels > 2 else {}


@functools.cache
def without_a_place(layout: str, target: str) -> list[str]:
    """Return the channels of `layout` that would be mixed into others of `target`, or dropped."""
    ours, places = ([channel.name for channel in av.AudioLayout(each).channels] for each in (layout, target))
    if layout == "mono" or layout == target:
        return []
    missing, free = set(ours) - set(places), set(places) - set(ours)
    # A pair of surround channels may lie at either place, and a rear centre may lie between a pair.
    for channels, pair in ((_SIDES, _BACKS), (_BACKS, _SIDES), ({"BC"}, _BACKS)):
        if channels <= missing and pair <= free:
            missing, free = missing - channels, free - pair
    return [name for name in ours if name in missing]


@functools.cache
def layout_for(layout: str, codec: str, rate: int, container: Container) -> str:
    """Return the track's layout if a file keeps it; else the smallest that holds it; else the one that loses least."""
    candidates = [layout, *_COMMON] if codec != "aac" else [*_PLAIN_AAC, layout]
    if layout in ("mono", "stereo"):
        return layout
    ranked = sorted(candidates, key=lambda each: len(without_a_place(layout, each)))
    return next((each for each in ranked if _comes_back(each, codec, rate, container)), layout)


def _comes_back(layout: str, codec: str, rate: int, container: Container) -> bool:
    file = io.BytesIO()
    try:
        with log.captured():
            with open_output(file, container) as output:
                stream: av.AudioStream = output.add_stream(codec, rate, encoder_options(codec, layout), layout=layout)  # type: ignore[assignment]
                silence = av.AudioFrame("s16", layout, _REHEARSED_SAMPLES)
                silence.planes[0].update(bytes(silence.planes[0].buffer_size))
                silence.sample_rate, silence.pts, silence.time_base = rate, 0, Fraction(1, rate)
                output.mux([*stream.encode(silence), *stream.encode(None)])
            file.seek(0)
            with av.open(file, "r") as written:
                found = named(next(written.decode(audio=0)).layout, _AS_PLAYED)
    except (av.FFmpegError, ValueError, IndexError, StopIteration) as error:
        memory.raise_if_out_of_memory(error)
        return False
    return not without_a_place(layout, found) and not without_a_place(found, layout)
