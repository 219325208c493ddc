# Needs only Python 3.11 or later. Pass options along as in: make run ARGS="validation --data oasis-2d"
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Installs into the environment whose stamp is being made.
INSTALL ?= $(@D)/bin/pip install
OWN_KERNEL := PATH="$(abspath $(BIN)):$$PATH" JUPYTER_PREFER_ENV_PATH=1

.PHONY: run paper test lab docs lint install test-peers test-oldest lock clean

run: install
	$(BIN)/regeval run $(ARGS)

# As in: make paper MICCAI=folder
paper: install .venv-peers/.installed
	$(BIN)/python papermill_runs/publish.py "$(MICCAI)" .venv-peers/bin/python

test: install
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal $(ARGS)

lab: install
	$(OWN_KERNEL) $(BIN)/jupyter lab notebooks $(ARGS)

docs: install
	$(OWN_KERNEL) $(BIN)/sphinx-build --fail-on-warning --quiet docs docs/_build/html $(ARGS)
	@echo "Open docs/_build/html/index.html"

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: $(VENV)/.installed

$(VENV)/.installed: requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --quiet -r requirements.txt
	$(INSTALL) --quiet --no-deps --editable .
	touch $@

# ANTsPy caps NumPy and SciPy, so the peers and the benchmarks have an environment of their own.
test-peers: .venv-peers/.installed
	.venv-peers/bin/pytest tests/peers -k "$(PEERS)" $(ARGS)

.venv-peers/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-peers
	$(INSTALL) --quiet --editable ".[peers]"
	touch $@

# The public tests, with the oldest version of each dependency that pyproject.toml allows.
test-oldest: .venv-oldest/.installed
	.venv-oldest/bin/pytest tests/public -n auto --maxprocesses 4 --dist worksteal $(ARGS)

# The test tools come second, so that they leave those versions as they are.
.venv-oldest/.installed: pyproject.toml
	$(PYTHON) -m venv --clear .venv-oldest
	.venv-oldest/bin/pip install --quiet uv
	.venv-oldest/bin/uv pip install --quiet --python .venv-oldest --resolution lowest-direct --editable .
	.venv-oldest/bin/uv pip install --quiet --python .venv-oldest --editable ".[dev]"
	touch $@

# Needs uv.
lock:
	uv pip compile pyproject.toml --extra lab --extra dev --universal --python-version 3.11 \
		--no-header --no-annotate --quiet --output-file requirements.txt

clean:
	rm -rf $(VENV) .venv-uv .venv-peers .venv-oldest docs/_build docs/generated
