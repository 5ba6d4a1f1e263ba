# Each target sets up what it needs in .venv, at the versions in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: benchmark test lint reproduce speed install

benchmark: install
	$(BIN)/isac-gym benchmark paper-single paper-small --agents ppo,dqn --out results/main

test: .venv/.dev
	sh scripts/install_browser.sh $(BIN)/python
	$(BIN)/python -m pytest -n 2 --dist loadfile --durations 10

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

reproduce: install
	$(BIN)/isac-gym reproduce --out results/paper

speed: .venv/.dev
	PYTHONPATH=scripts $(BIN)/python -m speed $(PARTS)

install: .venv/.agents

.venv/.agents: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) -e ".[agents]"
	touch $@

.venv/.dev: .venv/.agents
	$(INSTALL) -e ".[agents,cluster,render,peers,dev]"
	touch $@
