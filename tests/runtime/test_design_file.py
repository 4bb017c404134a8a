import io
import os
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import plantguard
from plantguard import PlantguardError
from plantguard_runtime import design_file, files
from support import FIXTURES, GENERATED, case, within

SMALL, NEWEST = ((FIXTURES / f"design-v{version}.npz").read_bytes() for version in (1, 3))


def repacked(change, seal=True, content=SMALL):
    arrays = dict(np.load(io.BytesIO(content)))
    change(arrays)
    if seal:
        del arrays["checksum"]
        arrays["checksum"] = np.frombuffer(design_file._digest(arrays), np.uint8)
    stream = io.BytesIO()
    np.savez(stream, **arrays)
    return stream.getvalue()


def test_a_round_trip_changes_nothing(tmp_path):
    design = case("four states").design
    plantguard.save(design, tmp_path / "design")
    again = plantguard.load(tmp_path / "design")
    assert design_file.to_bytes(again) == design_file.to_bytes(design)
    assert all(
        np.array_equal(a.H, b.H) and np.array_equal(a.h, b.h) for a, b in zip(again.sets, design.sets, strict=True)
    )


def test_the_stored_sample_of_format_1_opens_whole():
    design = plantguard.load(FIXTURES / "design-v1.npz")
    assert (design.name, design.depth, design.inputs.names) == ("two-tank", 3, ("u1", "u2", "u3"))
    assert len(plantguard.verify(design)) == 8
    assert design_file.checksum(design) == np.load(FIXTURES / "design-v1.npz")["checksum"].tobytes().hex()


def test_the_stored_sample_of_format_3_opens_whole():
    design = plantguard.load(FIXTURES / "design-v3.npz")
    assert (len(design.regions), design.loads.names, design.actuators[0].slew) == (2, ("draught",), 5)
    assert design.states.curves and design.inputs.curves and design.sums and design.layout.errors == 2
    assert len(plantguard.verify(design)) == 10
    assert design_file.checksum(design) == np.load(FIXTURES / "design-v3.npz")["checksum"].tobytes().hex()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "damaged or is not a plantguard design"),
        (SMALL[:-200], "damaged or is not"),
        (repacked(lambda a: a.update(level_h=a["level_h"] * 1.01), seal=False), "checksum does not match"),
        (repacked(lambda a: a.update(format_version=np.array(9)), seal=False), "version 9, newer.*Upgrade"),
        (repacked(lambda a: a.pop("level_gains")), "level_gains.* is missing"),
        (repacked(lambda a: a.update(failsafe=a["failsafe"] + 9)), "failsafe breaks a limit"),
        (repacked(lambda a: a.update(domain_h=a["domain_h"] * np.nan)), "domain_h is not finite"),
        (repacked(lambda a: a.update(text=np.array([{}], object)), seal=False), "damaged"),
    ],
    ids=range(8),
)
def test_a_bad_file_is_refused_with_the_cause(content, message):
    with pytest.raises(PlantguardError, match=message):
        design_file.from_bytes(content, "d.npz")


def test_a_header_that_claims_terabytes_and_a_zip_bomb_are_refused():
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    for member in header.getvalue(), bytes(design_file.SIZE_LIMIT + 1):
        stream = io.BytesIO()
        with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("format_version.npy", member)
        with pytest.raises(PlantguardError, match="damaged"):
            design_file.from_bytes(stream.getvalue(), "d.npz")


@settings(max_examples=200)
@given(st.integers(0, len(SMALL)), st.integers(0, 40), st.binary(max_size=40))
def test_any_damage_is_refused_or_harmless(at, cut, patch):
    try:
        design = design_file.from_bytes(SMALL[:at] + patch + SMALL[at + cut :], "d.npz")
    except PlantguardError:
        return
    assert design_file.checksum(design) == design_file.checksum(design_file.from_bytes(SMALL, "d.npz"))


@settings(max_examples=300)
@given(
    st.sampled_from(
        [(j, name) for j in (0, 1) for name in np.load(io.BytesIO((SMALL, NEWEST)[j])) if name != "checksum"]
    ),
    st.sampled_from(
        [
            np.zeros_like,
            np.negative,
            np.ravel,
            np.transpose,
            lambda a: np.ravel(a)[:0],
            lambda a: a[..., None],
            lambda a: a * 1e60,
            lambda a: np.atleast_1d(a)[1:],
        ]
    ),
)
def test_a_forged_file_with_a_good_checksum_is_refused_or_keeps_the_input_limits(where, change):
    (content, x), name = ((SMALL, [0.05, 0.045]), (NEWEST, [70, 0]))[where[0]], where[1]
    try:
        design = design_file.from_bytes(repacked(lambda a: a.update({name: change(a[name])}), content=content), "d.npz")
        plantguard.verify(design)
    except PlantguardError:
        return
    assert within(design.inputs, plantguard.Guard(design).step(x, None, False).u)


def test_a_failed_write_leaves_the_old_file_and_no_scratch(tmp_path, monkeypatch):
    (tmp_path / "a").write_text("old")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(PlantguardError, match="No space"):
        files.write_atomically(tmp_path / "a", "new")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a", "old")]


def test_pipes_folders_and_oversized_files_are_refused_without_being_read(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with open(tmp_path / "huge", "wb") as file:
        file.truncate(design_file.SIZE_LIMIT + 1)
    for name, message in (
        ("pipe", "not a regular"),
        (".", "not a regular"),
        ("huge", "past the limit"),
        ("no", "Cannot read"),
    ):
        with pytest.raises(PlantguardError, match=message):
            plantguard.load(tmp_path / name)


def test_guarding_loads_no_design_or_plotting_code():
    code = (
        f"import sys, plantguard.cli as c; c.main(['run', {str(GENERATED)!r}, '--port', 'loop://', '--wait', '0.1']);"
        "print(*{name.split('.')[0] for name in sys.modules})"
    )
    loaded = set(
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    )
    assert {"osqp", "serial"} <= loaded
    assert not loaded & {"plantguard_offline", "plantguard_hil", "matplotlib", "highspy", "joblib", "openpyxl"}
