"""The ways in which video is scanned."""

from typing import NamedTuple

#: In shifted video each frame holds fields of two film frames, as after 2:2 pulldown that is out of phase.
PROGRESSIVE, INTERLACED, TELECINED, SHIFTED = "progressive", "interlaced", "telecined", "shifted"

#: FFmpeg's filters for film. A cut or damage can leave a field without its match, and that frame is deinterlaced.
FIELD_MATCHING = "fieldmatch=combmatch=full,bwdif=mode=send_frame:deint=interlaced"
#: FFmpeg's filter for interlaced video, which makes a frame of each field.
FRAME_PER_FIELD = "bwdif=mode=send_field"


class Scan(NamedTuple):
    """Says how video was scanned. Both fields are "" where that cannot be told."""

    kind: str = ""
    field_order: str = ""

    def __str__(self) -> str:
        return ", ".join(filter(None, self)) or "unknown"
