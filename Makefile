PYTHON ?= python3
INSTALL = -m pip install --quiet --disable-pip-version-check --no-compile -c constraints.txt

.PHONY: demo test

demo: .venv/installed
	.venv/bin/dsoflex run rural-pv

test: .venv-test/installed
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/lint-imports
	.venv-test/bin/pytest -n auto --maxprocesses 4 --dist loadfile

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	.venv/bin/python $(INSTALL) -e .
	touch $@

.venv-test/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv-test
	.venv-test/bin/python $(INSTALL) -e '.[test]'
	touch $@
