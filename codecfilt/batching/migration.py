"""Taking over the state of versions 1 to 3, which does not name an output's source, and had other defaults."""

from pathlib import Path
from typing import Any

from codecfilt.batching import identity, state
from codecfilt.core.settings import ARCHIVE, SOURCE_FORMAT, WEB


def _defaults(options: dict[str, Any]) -> dict[str, Any]:
    """Return what the options defaulted to then, of those that have another default now."""
    is_web = options.get("purpose") == WEB
    return {"pix_fmt": "yuv420p" if is_web else SOURCE_FORMAT, "deinterlace": "auto" if is_web else "none"}


def fingerprint(source: Path, options: dict[str, Any], chunk_seconds: float, grain_suffix: str | None) -> str:
    defaults = _defaults(options) | {"metadata": "all", "strict": False}
    given = {name: value for name, value in options.items() if value != defaults.get(name)}
    return state.digest(
        [(identity.sampled_checksum(source), source.stat().st_mtime_ns), given, chunk_seconds, grain_suffix]
    )


def _settings_then(options: dict[str, Any]) -> dict[str, Any]:
    """Return the settings with which the video comes out as it did then."""
    # An archive's pixel format has the default that it had: ten bits.
    defaults = _defaults(options) | ({"pix_fmt": None} if options.get("purpose") == ARCHIVE else {})
    return {name: options.get(name, default) for name, default in defaults.items()}


def finished_file(record: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """Return a finished or skipped file's record in the present form.

    Its verdict is dropped: with only a sampled checksum, nothing shows that the output is still as it was judged.
    """
    return record | {"result": record["result"] | {"verdict": None}, "options": _settings_then(options)}


def unfinished_file(earlier: Path, scratch: Path, options: dict[str, Any]) -> None:
    """Move the `earlier` scratch folder to its present name. A file with chunks is finished as it was begun."""
    if not earlier.is_dir() or scratch.exists():
        return
    plan, decided = (state.read_record(earlier / name) for name in ("plan.json", "decided.json"))
    if plan is not None:
        # Version 1 stored no options. It did not tune for the encoder, and kept the source's clock.
        stored = plan.get("options", {"copy_ts": not options.get("start"), "tune_for": "none"})
        begun_with = _settings_then(options) | stored
        state.write_record(earlier / "plan.json", plan | {"options": begun_with})
        decided = decided or {"options": {}, "predicted": None}
        state.write_record(
            earlier / "decided.json", decided | {"options": _settings_then(options) | decided["options"]}
        )
    elif options.get("purpose") == ARCHIVE:  # no chunk is lost by deciding its rate anew
        (earlier / "decided.json").unlink(missing_ok=True)
    earlier.rename(scratch)
