PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: figures paper test lab check accept lint browser bench notebooks

figures: $(VENV)/.test  ## Every figure at quick scale, into build/
	$(BIN)/metaweb run --out build

# Two notebooks at a time, so that one computes while the other draws.
paper: $(VENV)/.test  ## Every figure at full scale, into figures/. It resumes if interrupted.
	$(BIN)/metaweb run --scale paper --jobs 2 --out figures
	$(BIN)/metaweb gallery figures

test: $(VENV)/.test  ## The tests that need no browser
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

lab: $(VENV)/.test  ## JupyterLab, on this machine only
	JUPYTER_CONFIG_PATH=.jupyter $(BIN)/jupyter lab --ip=127.0.0.1 --ServerApp.root_dir=. \
		$(if $(filter 0,$(shell id -u)),--allow-root) notebooks/start_here.ipynb

check: $(VENV)/.test  ## Does the code still give the committed numbers?
	$(BIN)/metaweb check

accept: $(VENV)/.test  ## Take an intended change in the quick-scale numbers
	$(BIN)/metaweb check --accept

notebooks: $(VENV)/.test  ## Execute the notebooks in place, ready to commit
	$(BIN)/metaweb refresh

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

browser: $(VENV)/.dev  ## The explorers and the recipes in a real JupyterLab. Needs Chromium.
	$(BIN)/pytest -m browser

bench: $(VENV)/.bench  ## Our kernels beside their peers. Needs gfortran.
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python benchmarks/run.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra in pyproject.toml.
$(VENV)/.test $(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --only-binary heyoka --editable ".[$*]"
	@touch $@
