import pytest

from plantguard_runtime.errors import InputError
from plantguard_runtime.links.modbus.map_file import read_map
from plantguard_runtime.links.modbus.registers import Register
from rig_bench import MAP, spec


@pytest.mark.parametrize(
    ("kind", "order", "words", "raw"),
    [
        ("int16", "big", [0xFFFE], -2),
        ("uint16", "little", [0xFFFE], 65534),
        ("int32", "big", [0xFFFE, 0x0001], -131071),
        ("int32", "little", [0xFFFE, 0x0001], 131070),
        ("uint32", "big", [0xFFFE, 0x0001], 4294836225),
        ("float32", "big", [0xC2F6, 0xE000], -123.4375),
        ("float32", "little", [0xE000, 0xC2F6], -123.4375),
    ],
)
def test_signs_scaling_and_word_order(kind, order, words, raw):
    register = Register(name="x", address=5, type=kind, word_order=order, scale=-0.5, offset=3.0)
    table = dict(enumerate(words, 5))
    assert (register.value(table), register.words(3 - raw / 2)) == (3 - raw / 2, table)
    assert register.value(register.words(1e300)) == pytest.approx(register.span[1], rel=1e-6)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_map_saved_on_windows_reads_the_same_in_the_plants_order(tmp_path, encoding):
    text = "# °C\n" + MAP.read_text().replace('"h1"', '"H1"').replace('"int16"', '"INT16"')
    (tmp_path / "map.toml").write_text(text, encoding, newline="\r\n")
    mapped = read_map(tmp_path / "map.toml").fitted(spec().states, spec().inputs)
    assert mapped.states[0] == Register(name="H1", table="input", address=4, scale=0.01, offset=50)
    assert (mapped.unit, mapped.heartbeat.address, [register.address for register in mapped.inputs]) == (
        7,
        20,
        [10, 11],
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2\nnovel = 1", "Upgrade"),
        ("unit = 7", "unit = 256", "from 0 to 255"),
        ("unit = 7", "write_function = 6", "one half at a time"),
        ("offset", "ofset", 'Did you mean "offset"'),
        ("address = 4\n", "", '"address" is missing'),
        ("address = 4", "address = 400001", "from 0 to 65535"),
        ("address = 4", "address = true", "whole number"),
        ("address = 11", "address = 65535", "takes two registers"),
        ("address = 10", "address = 3", '"h2" and "pump1" share holding register 3'),
        ("address = 20", "address = 12", "share holding register 12"),
        ("address = 10", 'address = 10\ntable = "input"', "one of 'holding'"),
        ('"int16"', '"real"', "one of 'int16'"),
        ("scale = 0.01", "scale = 0", "other than 0"),
        ("scale = 0.01", "scale = nan", "finite number"),
        ("scale = 0.01", "scale = 0,01", "not valid TOML"),
        ("scale = 0.01", "scale = 0.001", '"h1" holds only 17.232 to 82.767'),
        ('"pump2"', '"pump1"', "used twice"),
        ('"pump2"', '"valve"', r"has the inputs \['pump1', 'valve'\]"),
        ("[[input]]", "[[state]]", r"needs 1 to 50 \[\[input\]\]"),
    ],
)
def test_a_wrong_map_is_refused_with_its_cause(tmp_path, old, new, message):
    (tmp_path / "map.toml").write_text(MAP.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        read_map(tmp_path / "map.toml").fitted(spec().states, spec().inputs)
