"""From logs and a plant file to a verified design. Start at `designer`.

It may import the runtime. It never sees a true plant.
"""

from plantguard_runtime.moved import keep_paths

# The modules of release 0.1 that have moved, and where their names live.
_MOVED = {
    "array_logs": "readers.arrays",
    "cells": "readers.cells",
    "certify": "proof.certify",
    "enclosure": "models.enclosure",
    "excitation": "models.excitation",
    "gain_levels": "sets.gain_levels",
    "general_sets": "spec.general_sets",
    "growth": "sets.growth spec.plant",
    "headers": "readers.headers",
    "hull_levels": "sets.hull_levels",
    "identify": "models.identify",
    "logs": "spec.plant_logs readers.log_files",
    "mat_files": "readers.mat_files",
    "model_set": "models.model_set",
    "operating_point": "models.operating_point",
    "plant": "spec.plant readers.options",
    "plant_file": "spec.plant_file",
    "posing": "sets.problem_setup",
    "problem": "sets.problem",
    "settings": "spec.toml_reader",
    "sheets": "readers.sheets",
    "stamps": "readers.stamps",
    "starter": "spec.first_draft",
    "tables": "readers.tables",
    "text": "readers.decoding",
    "toml_text": "spec.toml_writer",
    "verify": "proof.verify",
    "windows": "models.steps readers.stamps",
}
keep_paths(__name__, _MOVED)
