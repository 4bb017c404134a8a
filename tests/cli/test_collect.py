import contextlib
import json
import resource
import signal
import socket

import numpy as np
import pytest

import plantguard
from plantguard_hil.demo import EXAMPLE
from plantguard_hil.emulator.modbus_rig import TcpRig
from plantguard_hil.emulator.processes import Child
from plantguard_hil.emulator.serial_rig import Rig, built_in_device, scenario_device, true_device
from plantguard_hil.simulate.scenario import steady_scenario
from plantguard_hil.simulate.truth import PLANTS, routine_log, write_plant
from plantguard_runtime.links.datagrams import Datagram, Message, pack, unpack
from plantguard_runtime.links.modbus.map_file import read_map
from rig_bench import repeating, served
from support import GENERATED, wait_for, within

pytestmark = pytest.mark.slow


def plant_file(folder, top="", h1="min = 6\nmax = 26", pump=50):
    path = folder / "p.toml"
    path.write_text(
        f'sample_time = 2\ntime_column = "t"\nlogs = ["log.csv"]\n{top}\n'
        f'[[state]]\nname = "h1"\noperating = 16\n{h1}\n[[state]]\nname = "h2"\noperating = 16\nmin = 6\nmax = 26\n'
        + "".join(
            f'[[input]]\nname = "pump{i}"\nmin = 0\nmax = 100\noperating = {pump}\nfailsafe = {i}\n' for i in (1, 2)
        )
    )
    return path


def tanks(speed=1.0, lock_step=True):
    device = built_in_device("nonlinear", 0, speed, lock_step)
    device.path = []
    return device


def collect(cli, plant, line, *options, log=None):
    """The status, the errors, the log's first line, and its rows."""
    log = log or plant.with_name("log.csv")
    with served(line):
        status, _, errors = cli("collect", plant, "--port", line.port, "-o", log, *options)
    lines = log.read_text().splitlines()
    return status, errors, lines[0], np.genfromtxt([line for line in lines if line[0] != "#"][1:], delimiter=",")


def serial(device, faults=None):
    return Rig(device, None, 0, False, faults or {})


def test_it_stops_before_the_limits_applies_the_failsafe_and_keeps_its_rows(cli, tmp_path):
    plant, device = plant_file(tmp_path, h1="min = 14\nmax = 18", pump=90), tanks()
    status, errors, _, rows = collect(cli, plant, serial(device), "--lock-step")
    assert (status, "stopped at the limits" in errors, device.u.tolist()) == (1, True, [1, 2])
    assert len(rows) > 2
    assert 16.5 < device.history.highest[0] < 18


@pytest.mark.parametrize(
    ("stated", "emulated", "felt"), [("", None, 0), ("input_delay = 0.5", None, 0.5), ("", 0.4, 0.8)]
)
def test_in_lock_step_it_records_the_delay_that_the_plant_felt(cli, tmp_path, stated, emulated, felt):
    device, shares = tanks(), []
    device.delay, device.physics.advance = emulated, lambda before, after, share: shares.append(share)
    *_, comment, _ = collect(cli, plant_file(tmp_path, stated), serial(device), "--lock-step", "--samples", 10)
    assert (comment, max(shares)) == (f"# input_delay = {felt:g} s", pytest.approx(felt / 2))


def test_in_real_time_input_delay_is_the_window(cli, tmp_path):
    plant, device, shares = plant_file(tmp_path, "input_delay = 1.2"), tanks(20, False), []
    device.physics.advance = lambda before, after, share: shares.append(share)
    status, _, comment, _ = collect(cli, plant, serial(device), "--speed", 20, "--samples", 10)
    assert (status, comment, max(shares) > 0.3) == (0, "# input_delay = 1.2 s", True)
    errors = cli("collect", plant, "--port", "none", "-o", tmp_path / "other.csv", "--window", 1.3)[2]
    assert "longer than input_delay" in errors


def test_an_input_that_may_not_have_been_applied_is_not_logged(cli, tmp_path):
    device = tanks()
    status, _, _, rows = collect(
        cli, plant_file(tmp_path), serial(device, {5: "reboot"}), "--lock-step", "--samples", 12
    )
    assert (status, rows[:, 0].tolist()) == (0, list(range(0, 24, 2)))
    assert np.isnan(rows).any(axis=1).nonzero()[0].tolist() == [4]


def test_over_modbus_the_log_holds_the_inputs_as_the_registers_rounded_them(cli, tmp_path):
    kinds = ("state", "h1", 0.01), ("state", "h2", 0.01), ("input", "pump1", 1), ("input", "pump2", 1)
    (path := tmp_path / "map.toml").write_text(
        "".join(
            f'[[{kind}]]\nname = "{name}"\naddress = {i}\nscale = {scale}\n'
            for i, (kind, name, scale) in enumerate(kinds)
        )
    )
    device = tanks()
    line = TcpRig(device, read_map(path), ("127.0.0.1", 0))
    status, errors, _, rows = collect(cli, plant_file(tmp_path), line, "--lock-step", "--samples", 30, "--map", path)
    assert (status, "has no [heartbeat]" in errors, device.u.tolist()) == (0, True, [1, 2])
    assert rows[:-1, 3:].tolist() == np.array(device.path)[:, 2:].tolist()
    assert rows[:-1, 1:3] == pytest.approx(np.array(device.path)[:, :2], abs=0.04)


def everyday(plant, folder):
    device = true_device(plant, 0, 1.0, True)
    device.path = []
    path = write_plant(plant, folder, routine_log(plant, rows=10))
    (folder / "log.csv").unlink()
    return device, path


@pytest.mark.parametrize("name", ["house", "exchanger", "cold-room", "acid"])
def test_it_logs_the_loads_and_gives_an_actuator_only_what_it_can_take(cli, tmp_path, name):
    plant = PLANTS[name]
    device, path = everyday(plant, tmp_path)
    status, _, _, rows = collect(cli, path, serial(device), "--lock-step", "--samples", 400)
    (low,), (high,) = plant.column("state", "min"), plant.column("state", "max")
    assert (status, rows.shape[1]) == (0, 3 + len(plant.loads))
    assert name == "acid" or device.actuators.unfollowed == 0
    assert low < device.history.lowest[0] < device.history.highest[0] - (high - low) / 4
    assert device.history.highest[0] < high
    assert rows[:-1, -1] == pytest.approx(np.array(device.path)[:, -1])
    assert device.hello.failsafe == pytest.approx(device.u)
    for load, waves in zip(rows.T[2:], plant.loads, strict=False):
        assert 0 < np.abs(load - waves.mean).max() < 1.1 * sum(size for size, _ in waves.waves)


@contextlib.contextmanager
def running_controller(plant, start, commands):
    """The plant's own controller at its first set-point, over datagrams of version 1."""
    controller = plant.controller(plant.drive(start))

    def answer():
        with contextlib.suppress(TimeoutError):
            data, sender = endpoint.recvfrom(1000)
            heard = unpack(data, None)
            if heard.sequence not in commands:
                commands[heard.sequence] = controller(heard.values, plant.set_point(0), heard.sequence)
            reply = Datagram(Message.COMMAND, False, heard.session, 0, heard.sequence, commands[heard.sequence])
            endpoint.sendto(pack(reply, None), sender)

    with socket.socket(type=socket.SOCK_DGRAM) as endpoint:
        endpoint.bind(("127.0.0.1", 0))
        endpoint.settimeout(0.05)
        with repeating(answer):
            yield f"127.0.0.1:{endpoint.getsockname()[1]}"


@pytest.mark.parametrize(("dither", "enough"), [(0, False), (0.05, True)])
def test_a_small_dither_on_a_running_controller_makes_its_log_enough(cli, tmp_path, dither, enough):
    plant, commands = PLANTS["one-set-point"], {}
    device, path = everyday(plant, tmp_path)
    with running_controller(plant, device.u, commands) as address, served(serial(device)) as line:
        options = "--port", line.port, "--lock-step", "--controller", address, "--dither", dither, "--samples", 1200
        result = json.loads(cli("collect", path, "-o", tmp_path / "log.csv", *options, "--json")[1])
    added = np.array(device.path)[:, 1] - np.ravel(list(commands.values()))[:-1]
    assert (result["complete"], np.abs(added).max()) == (True, pytest.approx(100 * dither, abs=1e-4))
    assert result["enough"] == enough, result["lack"]
    assert 50 < device.history.lowest[0] < device.history.highest[0] < 54


def test_with_no_controller_it_says_so_and_an_input_row_after_is_written_so(cli, tmp_path):
    device, path = tanks(), plant_file(tmp_path)
    path.write_text(path.read_text() + '[data]\ninput_row = "after"\n')
    rows = collect(cli, path, serial(device), "--lock-step", "--samples", 12)[3]
    assert rows[1:, 3:] == pytest.approx(np.array(device.path)[:, 2:])
    with socket.socket(type=socket.SOCK_DGRAM) as deaf:
        deaf.bind(("127.0.0.1", 0))
        options = "--controller", f"127.0.0.1:{deaf.getsockname()[1]}", "--window", 0.05, "--wait", 0, "--force"
        status, errors, *_ = collect(cli, path, serial(tanks()), "--lock-step", *options)
    assert (status, "the controller gave no command" in errors) == (1, True)


def test_it_pauses_while_an_operator_has_the_plant(cli, tmp_path):
    device = tanks()
    device.manual_steps = range(5, 9)
    status, _, _, rows = collect(cli, plant_file(tmp_path), serial(device), "--lock-step", "--samples", 10)
    assert (status, (rows[:, 0] / 2).tolist()) == (0, [0, 1, 2, 3, 4, 9, 10, 11, 12, 13])
    assert np.ptp(np.array(device.path)[4:9, 2:], axis=0).tolist() == [0, 0]


def test_behind_a_guard_the_plant_stays_in_its_domain(cli, tmp_path, two_tank):
    device, log = built_in_device("linear", 0, 1.0, True), tmp_path / "log.csv"
    device.path = []
    with served(serial(device)) as line:
        options = "--port", line.port, "--lock-step", "--samples", 300, "-o", log, "--design", GENERATED, "--json"
        result = json.loads(cli("collect", EXAMPLE / "plant.toml", *options)[1])
    path = np.array(device.path)
    assert (result["complete"], result["changed"] > 0, result["misfits"], result["caveats"]) == (True, True, 0, [])
    assert all(map(two_tank.covers, path[:, :2]))
    assert within(two_tank.inputs, path[:, 2:])
    assert np.loadtxt(log, delimiter=",", skiprows=2)[:-1, 3:].tolist() == path[:, 2:].tolist()
    errors = cli("collect", plant_file(tmp_path), *options, "--force")[2]
    assert "The design has the channels" in errors


def test_a_kill_loses_no_row(tmp_path):
    device, log = tanks(), tmp_path / "log.csv"
    line = serial(device)
    options = "--port", line.port, "--lock-step", "--window", 600, "-o", log
    with Child("collect", plant_file(tmp_path), *options) as child:
        wait_for(lambda: [line.poll(0.01) for _ in range(5)] and device.samples >= 20, "some samples")
        answered = device.samples - 1  # the rig is silent from here on
        wait_for(lambda: log.exists() and len(log.read_text().splitlines()) >= 2 + answered, "the rows")
        child.process.kill()
        assert child.process.wait() == -signal.SIGKILL
    line.close()
    assert np.loadtxt(log, delimiter=",", skiprows=2)[:answered, 3:].tolist() == np.array(device.path)[:, 2:].tolist()


def test_a_full_disk_ends_it_safely_with_whole_rows(tmp_path):
    device, log = tanks(), tmp_path / "log.csv"
    line = serial(device)
    with Child("collect", plant_file(tmp_path), "--port", line.port, "--lock-step", "--wait", 90, "-o", log) as child:
        wait_for(lambda: line.poll(0.01) or device.samples, "the first sample")
        resource.prlimit(child.process.pid, resource.RLIMIT_FSIZE, (2000, 2000))
        with served(line):
            assert (child.process.wait(90), "The rows before that are kept" in child.log()) == (1, True)
    assert (device.u.tolist(), log.read_text()[-1], len(log.read_text()) > 1800) == ([1, 2], "\n", True)


def test_an_absent_rig_leaves_the_old_log(cli, tmp_path):
    (log := tmp_path / "log.csv").write_text("old")
    status, _, errors = cli(
        "collect", plant_file(tmp_path), "--port", tmp_path / "no", "--wait", 0.1, "-o", log, "--force"
    )
    assert (status, "No rig answers" in errors, log.read_text()) == (1, True, "old")


def test_a_lagging_heaters_log_gives_a_valid_design_that_the_emulator_serves_and_that_guards_over_modbus(cli, tmp_path):
    (plant := tmp_path / "p.toml").write_text(
        'sample_time = 5\ninput_delay = 0.5\nlogs = ["log.csv"]\ntime_column = "t"\n'
        'state = [{name = "temp", min = 30, max = 75, operating = 52}]\n'
        'input = [{name = "heater", min = 0, max = 100, operating = 40, failsafe = 0}]\n'
    )
    (mapped := tmp_path / "map.toml").write_text(
        'state = [{name = "temp", address = 0, scale = 0.1}]\ninput = [{name = "heater", address = 1, scale = 0.1}]\n'
    )

    def heater():
        device = built_in_device("heater", 0, 1.0, True)
        device.delay = 0.1
        return TcpRig(device, read_map(mapped), ("127.0.0.1", 0))

    assert collect(cli, plant, heater(), "--lock-step", "--map", mapped)[0] == 0
    assert cli("design", plant, "-o", tmp_path / "d.npz")[0] == 0
    design = plantguard.load(tmp_path / "d.npz")
    assert (design.caveats, design.history.inputs > 2) == ([], True)
    model = scenario_device(design, steady_scenario(design, design.states.operating), 1.0, True)
    for line in heater(), serial(model):
        options = "--lock-step", "--map", mapped, "--design", tmp_path / "d.npz", "--samples", 150, "--json", "--force"
        with served(line):
            status, output, errors = cli("collect", plant, "--port", line.port, "-o", tmp_path / "more.csv", *options)
        assert (status, json.loads(output or "{}").get("misfits")) == (0, 0), errors
        assert 30 < line._device.history.lowest[0] < line._device.history.highest[0] - 10 < 65
    assert model.delay == pytest.approx(0.1)
