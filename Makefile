# The version in .python-version if it is installed, and else the default one. The default is resolved outside the
# checkout, where pyenv would insist on the pinned version.
PRINT_EXECUTABLE := -c 'import sys; print(sys.executable)'
PYTHON ?= $(shell python$$(cat .python-version) $(PRINT_EXECUTABLE) 2>/dev/null || (cd / && python3 $(PRINT_EXECUTABLE)))
BIN := .venv/bin

.PHONY: run test lint pictures

run: .venv/.installed
	$(BIN)/dsg run poaching

# Three workers suit two cores, since many tests wait for another process.
test: .venv/.installed-test
	$(BIN)/python -m compileall -q dsg follower leader protocol scenarios
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 3 --dist worksteal

lint: .venv/.installed-test .venv/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

pictures: .venv/.installed-test
	$(BIN)/python docs/pictures.py

# --clear replaces an environment that another Python version made.
.venv/.installed: pyproject.toml .python-version
	"$(PYTHON)" -m venv --clear .venv
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/.installed-%: .venv/.installed
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@
