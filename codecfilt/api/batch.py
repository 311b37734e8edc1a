"""`batch`: files and folders into one folder, resumably."""

import os
import threading
from collections.abc import Callable, Iterable
from typing import Any

from codecfilt.batching.run import run_batch
from codecfilt.core.control import Control
from codecfilt.core.files import PathLike

# Options that say how a batch runs. All other options are settings of its outputs.
_OWN_OPTIONS = ("workers", "chunk_seconds", "scheduler", "grain_table", "min_saving", "dry_run", "copy_rest")


def batch(
    inputs: PathLike | Iterable[PathLike],
    out_dir: PathLike,
    *,
    overwrite: bool = False,
    exclude: str | Iterable[str] = (),
    progress: Callable[[float, int], None] | None = None,
    stop: threading.Event | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Denoise files and folders into `out_dir`, and return what `codecfilt batch --json` writes.

    `options` are that command's, spelled with underscores. A file that fails raises nothing: its row says why.
    `progress` takes the files that are done, with fractions, and all files. Setting `stop` raises the code `cancelled`,
    and the same call goes on from there.

    >>> batch("phone/", "small/", purpose="archive", copy_rest=True)["with_losses"]  # doctest: +SKIP
    """
    paths = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    own = {name: options.pop(name) for name in _OWN_OPTIONS if name in options}
    return run_batch(
        [os.fspath(path) for path in paths],
        os.fspath(out_dir),
        overwrite=overwrite,
        exclude=[exclude] if isinstance(exclude, str) else list(exclude),
        progress=progress,
        control=Control(os.fspath(out_dir), stop),
        options=options,
        **own,
    ).to_dict()
