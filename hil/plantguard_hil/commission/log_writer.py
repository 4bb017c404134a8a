"""An experiment's rows as a CSV log, written as they come."""

import os
import queue
import threading
from pathlib import Path

import numpy as np

from plantguard_offline.readers.stamps import SECONDS, header_time_unit
from plantguard_offline.spec.plant import Plant
from plantguard_runtime.core.design import Array
from plantguard_runtime.errors import InputError
from plantguard_runtime.files import write_atomically
from plantguard_runtime.records.replay import as_text, csv_line

_SYNC_EVERY = 10  # rows that a power cut may lose; a kill loses none


class Layout:
    """Each channel under the header, or at the position, where the plant file looks for it."""

    def __init__(self, plant: Plant, input_delay: float | None) -> None:
        self._plant = plant
        clock = "t"
        while clock in {str(title).casefold() for title in (*plant.names, *plant.columns)}:
            clock += "_"
        columns = (clock if plant.time_column is None else plant.time_column, *plant.columns)
        names = (clock, *plant.names)
        taken = [column - 1 for column in columns if isinstance(column, int)]
        self._width = max([len(columns), *(place + 1 for place in taken)])
        free = (place for place in range(self._width) if place not in taken)
        self._places = [column - 1 if isinstance(column, int) else next(free) for column in columns]
        self._per_unit = SECONDS[plant.data.time_unit or header_time_unit(str(columns[0]))]
        titles = (column if isinstance(column, str) else name for column, name in zip(columns, names, strict=True))
        comment = "" if input_delay is None else f"# input_delay = {input_delay:.6g} s\n"
        self.header = comment + self._line([as_text(title) for title in titles], "unused")

    def _line(self, cells: list[object], filler: str) -> str:
        by_place = dict(zip(self._places, cells, strict=True))
        return csv_line([by_place.get(place, filler) for place in range(self._width)])

    def row(self, k: int, values: Array, after_gap: bool, before: Array | None = None) -> str:
        """`before` is the row of sample k - 1, whose input belongs here if the plant file says so."""
        if self._plant.data.input_row == "after":
            count = len(self._plant.inputs)
            values = np.append(values[:-count], np.full(count, np.nan) if before is None else before[-count:])
        gap = "\n" if after_gap and self._plant.time_column is None else ""  # with no clock, that is what marks one
        return gap + self._line([float(f"{k * self._plant.sample_time / self._per_unit:.12g}"), *values.tolist()], "")


class LogWriter:
    """Writes from a thread, since a card can stall for seconds. An old file stays until the first row replaces it."""

    def __init__(self, path: Path, layout: Layout) -> None:
        self._path, self._layout = path, layout
        self._rows: queue.SimpleQueue[tuple[int, Array] | None] = queue.SimpleQueue()
        self._error: Exception | None = None
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def put(self, k: int, values: Array) -> None:
        """The same k again replaces the last row. Raises if the log can no longer be written."""
        self._raise()
        self._rows.put((k, values.copy()))

    def close(self) -> None:
        self._rows.put(None)
        self._thread.join()
        self._raise()

    def _raise(self) -> None:
        if isinstance(self._error, OSError):
            raise InputError(f"Cannot write {self._path}: {self._error.strerror}. The rows before that are kept.")
        if self._error is not None:
            raise self._error

    def _serve(self) -> None:
        try:
            if (first := self._rows.get()) is not None:
                write_atomically(self._path, self._layout.header)
                descriptor = os.open(self._path, os.O_WRONLY)
                try:
                    self._append(descriptor, first)
                finally:
                    os.close(descriptor)
        except Exception as error:  # handed to the thread that runs the experiment
            self._error = error

    def _append(self, descriptor: int, row: tuple[int, Array] | None) -> None:
        start = end = len(self._layout.header.encode())
        last, after_gap, before, latest = -1, False, None, None
        while row is not None:
            k, values = row
            if k != last:
                start, after_gap, last = end, k != last + 1, k
                before = None if after_gap else latest
            line, latest = self._layout.row(k, values, after_gap, before).encode(), values
            try:
                if start != end:
                    os.ftruncate(descriptor, start)
                end = start
                while end < start + len(line):
                    end += os.pwrite(descriptor, line[end - start :], end)
            except OSError:
                os.ftruncate(descriptor, start)  # half a number would be read as a whole one
                raise
            if self._rows.empty() and k % _SYNC_EVERY == 0:
                os.fsync(descriptor)
            row = self._rows.get()
        os.fsync(descriptor)
