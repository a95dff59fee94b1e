PYTHON ?= python3
EXTRAS ?= dev
BIN := .venv/bin
comma := ,
READY := .venv/.installed-$(subst $(comma),-,$(EXTRAS))
# `make run data.path=prices.csv` hands such settings on to rlpo, as does ARGS="...".
SETTINGS := $(filter-out PYTHON=% EXTRAS=% ARGS=% PANELS=%,$(MAKEOVERRIDES)) $(ARGS)

.PHONY: install run test lint bench

install: $(READY)

$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[$(EXTRAS)]'
	touch $@

run: $(READY)
	@$(BIN)/python -m rlpo.train evaluate=true $(SETTINGS)

test: $(READY)
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p rlpo -p benchmarks
	$(BIN)/lint-imports

bench:
	$(MAKE) install EXTRAS=$(EXTRAS),bench
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.static_speed
	$(BIN)/python -m benchmarks.known_answers
	$(BIN)/python -m benchmarks.real_markets $(PANELS)
	$(BIN)/python -m benchmarks.peers
	$(BIN)/python -m pytest -m slow --capture no
