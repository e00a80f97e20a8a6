PYTHON ?= python3
BIN := .venv/bin
PIP_INSTALL := $(BIN)/python -m pip install --constraint constraints.txt

.PHONY: install demo test slow quick lint docs pictures

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP_INSTALL) --editable ".[dev]"
	touch $@ .venv/runnable

# What a user needs, without the development tools.
.venv/runnable: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing qterm and its libraries into .venv. This takes a minute or two, once."
	$(PIP_INSTALL) --editable .
	touch $@

# The pip that comes with Python may be too old to show a bar while it installs.
$(BIN)/python:
	$(PYTHON) -m venv --upgrade-deps .venv

demo: .venv/runnable
	@echo "Comparing three methods. The first run also compiles them."
	$(BIN)/python run.py -m method=alg1,abbmin2,bb1 problem=set1,set3 tol=1e-9
	$(BIN)/python run.py report

test: install
	$(BIN)/python -m pytest --numprocesses 2 -m "not slow"

slow: install
	$(BIN)/python -m pytest --numprocesses 2 -m slow

# The tests that depend most on the platform, in a venv of their own: make quick PYTHON=python3.14
quick: .venv-quick/installed
	.venv-quick/bin/python -m pytest --numprocesses 2 @tests/quick.txt

.venv-quick/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv --clear .venv-quick
	.venv-quick/bin/python -m pip install --quiet --constraint constraints.txt --editable . \
		hypothesis ipykernel nbclient pytest pytest-xdist
	touch $@

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Any warning, such as one for a broken link or anchor, fails the build.
docs: install
	rm -rf site build/doctrees
	$(BIN)/python -m sphinx --conf-dir docs --doctree-dir build/doctrees --fail-on-warning --quiet . site
	@echo "Open site/index.html"

# All of docs/images but ui.png. The results pages need QTERM_MATRIX_DIR and QTERM_DATA_DIR.
pictures: install
	$(BIN)/python docs/_site/guides.py
