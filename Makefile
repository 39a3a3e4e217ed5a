BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)
READY := .venv/.ready

.PHONY: setup demo test lint test-slow bench docs

setup: $(READY)

$(READY): pyproject.toml constraints.txt scripts/setup.sh
	scripts/setup.sh
	touch $@

demo: $(READY)
	$(BIN)/mpirun -n 2 $(BIN)/python demos/flow.py cylinder runs/demo --coarse --limit 30

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

docs: $(READY)
	$(BIN)/mkdocs build --strict

test: lint docs
	$(BIN)/pytest -q -n 2 --dist loadgroup

test-slow: $(READY)
	command -v pimpleFoam >/dev/null || SPOD_PACKAGES=openfoam scripts/setup.sh
	$(BIN)/pytest -v -rP -m slow -n 2 --dist loadgroup

bench: $(READY)
	SPOD_EXTRAS=dev,bench scripts/setup.sh
	$(BIN)/uv pip install --quiet --python $(BIN)/python --no-deps dolfinx-adjoint==0.4.0 fenicsx-compat==0.4.0
	$(BIN)/python benchmarks/run.py
