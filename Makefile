PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench fuzz simulate test-drivers test-windows test-versions

demo: .venv/has-coap
	@$(BIN)/aiolobac demo

# Tests that depend on the wall clock run afterwards, one at a time.
test: .venv/has-dev
	$(BIN)/pytest -q -n auto -m "not realtime"
	$(BIN)/pytest -q -m realtime

# These take long and download much: see docs/platforms.md. ARGS go to pytest.
test-drivers test-windows test-versions: test-%: .venv/has-dev
	ONLY="$(ONLY)" tools/platforms/$*.sh $(ARGS)

lint: .venv/has-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/has-bench
	@$(BIN)/python -m benchmarks $(ONLY)

SECONDS ?= 600
fuzz: .venv/has-dev .venv/has-fuzz
	$(BIN)/python -m tests.fuzz "$(or $(ONLY),all)" $(SECONDS)

# See docs/testing.md. SEED repeats one seed; otherwise FIRST, SECONDS and JOBS apply.
simulate: .venv/has-dev
	@$(BIN)/python -m tests.simulation --seconds $(SECONDS) $(if $(FIRST),--first $(FIRST)) \
		$(if $(JOBS),--jobs $(JOBS)) $(if $(SEED),--seed $(SEED))

$(BIN)/python:
	$(PYTHON) -m venv .venv

.PRECIOUS: .venv/has-%
.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@
