import re
import shlex
from pathlib import Path

import pytest

from tests.support import TONE, make, shell, times

MANUAL = (Path(__file__).parents[2] / "docs/recipes.md").read_text("utf-8")
RECIPES = [line for block in re.findall(r"```sh\n(.*?)```", MANUAL, re.DOTALL) for line in block.splitlines()]
FOOTAGE = {
    "phone/": ("phone/clip.mp4", "-crf 5", TONE),
    "cctv/": ("cctv/gate.ts", "-c:v libx264", TONE),
    "tape.mkv": ("tape.mkv", "-vf setfield=bff -c:v ffv1 -pix_fmt yuv422p -c:a pcm_s16le", TONE),
    "film.vob": ("film.vob", "-vf pad=96:96:0:16 -c:a ac3", TONE),
    "scan/": ("scan/%04d.png", "-pix_fmt rgb24", ""),
    "in.mp4": ("in.mp4", "", TONE),
}


@pytest.mark.parametrize("recipe", RECIPES)
def test_recipe(cli, recipe):
    recipe = recipe.replace("rtsp://camera/stream", "cctv/gate.ts")
    name, words, inputs = next(footage for mark, footage in FOOTAGE.items() if f" {mark}" in recipe)
    Path(name).parent.mkdir(exist_ok=True)
    make(name, words, inputs)
    before = set(Path().rglob("*"))
    if "|" in recipe:
        shell(recipe)
    else:
        done = cli(*shlex.split(recipe)[1:])
        assert done.status == 0, done.err
    made = [path for path in set(Path().rglob("*")) - before if path.is_file() and ".codecfilt" not in path.parts]
    assert [len(times(path)) >= 9 for path in made] == [True] * ("--dry-run" not in recipe)
