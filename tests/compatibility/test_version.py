import re
import tomllib

import plantguard
from support import FIXTURES, ROOT


def numbers(version):
    return tuple(map(int, version.split(".")))


def test_the_version_has_one_source_and_the_command_prints_it(cli):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    assert "version" in project["project"]["dynamic"]
    assert (ROOT / project["tool"]["hatch"]["version"]["path"]).samefile(plantguard.__file__)
    assert cli("--version")[1] == f"plantguard {plantguard.__version__}\n"


def test_the_version_is_above_every_pinned_release_and_heads_the_changelog():
    listed = re.findall(r"^## ([\d.]+)", (ROOT / "CHANGELOG.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert listed[0] == plantguard.__version__
    assert listed == sorted(set(listed), key=numbers, reverse=True)
    pinned = {f"{folder.name.removeprefix('release-')}.0" for folder in FIXTURES.glob("release-*")}
    assert pinned
    assert pinned <= set(listed[1:])
