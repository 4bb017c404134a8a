PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint generated benchmarks evidence mutation clean

demo: $(VENV)/.installed
	$(BIN)/plantguard demo

test: $(VENV)/.dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -q -m "not slow"

test-slow: $(VENV)/.dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -q -m slow

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

generated: $(VENV)/.installed
	$(BIN)/python tools/example_logs.py
	$(BIN)/plantguard design hil/plantguard_hil/examples/two-tank/plant.toml -o generated/two-tank.npz
	$(BIN)/plantguard codegen generated/two-tank.npz -o generated

benchmarks: $(VENV)/.dev
	$(BIN)/python benchmarks/steps.py
	$(BIN)/python benchmarks/loop.py
	$(BIN)/python benchmarks/scale.py
	$(BIN)/python benchmarks/filtering.py
	$(BIN)/python benchmarks/kernel.py
	$(BIN)/python benchmarks/selections.py
	$(BIN)/python benchmarks/interference.py
	$(BIN)/python benchmarks/harm.py
	$(BIN)/python benchmarks/actuators.py
	$(BIN)/python benchmarks/real_plants.py
	$(BIN)/python benchmarks/reading.py
	$(BIN)/python benchmarks/audit.py
	$(BIN)/python benchmarks/routine.py
	$(BIN)/python benchmarks/random_plants.py
	$(BIN)/python benchmarks/curved.py

evidence: $(VENV)/.installed
	$(BIN)/python benchmarks/campaigns.py

mutation: $(VENV)/.dev
	$(BIN)/python tools/mutate.py
	$(BIN)/python tools/mutate_c.py

clean:
	rm -rf $(VENV) out dist hil/firmware/build

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.dev: $(VENV)/.installed
	$(BIN)/pip install -q -e '.[dev]'
	touch $@
