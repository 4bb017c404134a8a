"""The loop's cycle with no process, socket or clock around it."""

import functools

import numpy as np

import plantguard
from kettles import KETTLE, kettle
from plantguard_hil.simulate.plants import PAPER
from plantguard_hil.simulate.simulation import Remote
from plantguard_runtime.design_file import to_bytes
from plantguard_runtime.links.datagrams import Datagram, Echo, Message
from plantguard_runtime.links.rigs.interface import Reporter
from plantguard_runtime.live.cycle import Cycle
from plantguard_runtime.live.pacer import Pacer, timing_for
from plantguard_runtime.records.incidents import Watch
from plantguard_runtime.records.recording import FORMAT_VERSION, codec_for, segment_header
from plantguard_runtime.records.replay import replay
from plantguard_runtime.records.status.board import Board
from plantguard_runtime.records.tally import Tally
from support import LOGS, example_table

REFERENCE = np.array([0.1, 0.03])


@functools.cache
def filter_design(history=(1, 1)):
    table = example_table(domain=None, levels=None, terminal=None, policy="filter", history=list(history))
    return plantguard.design_plant(table, LOGS)


class Tanks(Reporter):
    """The paper's true plant, as a rig. `sensor` stands between it and the guard."""

    def __init__(self):
        super().__init__()
        self.x, self.u, self.k, self.stops = np.zeros(2), np.zeros(3), 0, 0
        self.sensor = lambda x: x
        self._random = np.random.default_rng(0)

    def report(self, event):
        self._events |= event

    def sample(self, k, deadline):
        for _ in range(k - self.k):
            self.x = PAPER.A @ self.x + PAPER.B @ self.u + self._random.uniform(-9e-4, 9e-4, 2)
        self.k = k
        return self.sensor(self.x.copy())

    def command(self, k, u):
        self.u = u

    def stop(self, failsafe):
        self.u, self.stops = failsafe, self.stops + 1


class KettleRig(Reporter):
    """The true kettle, as a rig that reads back. `actuator` stands between an input that is written and the plant.

    A `local` controller moves the input at each sample, before it is read back.
    """

    def __init__(self, at=None):
        super().__init__()
        self.plant = KETTLE.start(0, at)
        self.u, self.k, self.writes, self.path = self.plant.u, 0, 0, []
        self.manual, self.reads_back, self.local = False, True, None
        self.sensor = self.actuator = self.nearest = lambda same: same

    def controller(self, **options):
        """The plant's own, from the input that it has now."""
        made = KETTLE.controller(KETTLE.drive(self.u))
        vars(made).update(options)
        return made

    def sample(self, k, deadline):
        for _ in range(k - self.k):
            self.plant.step(self.u)
            self.path.append((self.plant.x[0], self.u[0]))
        self.k, x = k, self.plant.measure()
        if self.local:
            self.u = np.array(self.local(x, KETTLE.set_point(k), k, self.u), float)
        return self.sensor(x)

    def read_back(self, deadline):
        return self.u if self.reads_back else None

    def command(self, k, u):
        self.u, self.writes = self.actuator(u), self.writes + 1

    def stop(self, failsafe):
        self.command(0, failsafe)

    def watch(self, k):
        pass

    connect = watch

    def close(self):
        pass


class Wire(Reporter):
    """The controller and its detector, with `tamper` between them and the guard."""

    def __init__(self, design, controller):
        super().__init__()
        self.remote, self.alarms, self.tamper = Remote(design, controller), [], lambda k, u: u
        self.version, self.reference = 2, REFERENCE if len(design.states) == 2 else design.states.operating

    def drain(self, deadline):
        pass

    def exchange(self, k, x, emergency, deadline, echo):
        echo = echo if self.version == 2 else Echo(None, None)
        if echo.irregular:
            self.remote.reset()
        u, alarm = self.remote.respond(k, x, self.reference, echo.applied, echo.received, echo.follow)
        self.alarms += [k] * alarm
        u = self.tamper(k, u)
        return None if u is None else Datagram(Message.COMMAND, alarm, 0, 0, k, np.array(u, float), self.version)


class Bench:
    def __init__(
        self,
        design,
        controller=None,
        latch=None,
        timing=None,
        engine="python",
        rig=None,
        network=None,
        cycle=None,
        **guard_options,
    ):
        self.design, self.guard = design, plantguard.Guard(design, engine, **guard_options)
        self.rig, self.wire = rig or Tanks(), Wire(design, controller or plantguard.Tracker(design))
        self.tally, self.records, self.log, self.warnings = Tally(), [], [], []
        self.watch, self.board = Watch(design), Board(design, 0.0, 1000.0, design.caveats, "plantguard reset my.npz")
        timing = timing or timing_for(design.sample_time, lock_step=True)
        self.pacer = Pacer(timing)
        self.cycle = Cycle(
            guard=self.guard,
            rig=self.rig,
            network=network or self.wire,
            timing=timing,
            latch=latch,
            tally=self.tally,
            publish=self._publish,
            warn=self.warnings.append,
            say=self.log.append,
            **cycle or {},
        )

    def _publish(self, record, words):
        self.records.append(record)
        self.log.extend(incident.text for incident in self.watch.see(record, words))
        self.board.see(record, words, self.tally)
        return True

    def run(self, samples):
        """The reason of the last decision."""
        for _ in range(samples):
            self.cycle.run(self.pacer)
        return list(plantguard.Reason)[self.records[-1].reason]

    def save(self, path, records=None, past=()):
        guard = self.guard
        run = {"id": "a", "started": "2026-03-01T08:00:00+0530", "engine": guard.engine, "input_delay": 0.0}
        run |= {"coast": guard.coast, "on_fault": guard.on_fault, "past": list(past)}
        header = segment_header(run, to_bytes(self.design), FORMAT_VERSION)
        path.write_bytes(header + b"".join(map(codec_for(self.design).pack, records or self.records)))
        return path


def kettle_bench(at=None, controller=None, design=None, rig=None, **options):
    rig = rig or KettleRig(at)
    return Bench(design or kettle(), controller or rig.controller(), rig=rig, **options)


def reproduced(bench, folder, **options):
    result = replay(bench.save(folder / "run.pgr", **options))
    return (result.mismatches, result.unchecked, result.emergency_samples) == (0, 0, bench.tally.emergency_samples)


class Clock:
    """In place of the `time` module."""

    now = 100.0

    def monotonic(self):
        return self.now

    perf_counter = time = monotonic

    def sleep(self, seconds):
        self.now += seconds + 1e-4
