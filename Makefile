PYTHON ?= python3
BIN := .venv/bin
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
# Installs the Debian packages among $(1) that are missing.
apt = missing=$$(for p in $(1); do dpkg-query -W -f='$${Status}' $$p 2>/dev/null | grep -q 'ok installed' || echo $$p; done); \
	if [ -n "$$missing" ]; then $(SUDO) apt-get update -q && \
	$(SUDO) env DEBIAN_FRONTEND=noninteractive apt-get install -qy --no-install-recommends $$missing; fi

.PHONY: demo test lint system-packages test-arm64 test-older-x86 test-systemd

demo: .venv/installed
	$(BIN)/rxd demo

# The kernels are compiled once, before the test processes would each do it.
test: system-packages .venv/installed-dev
	$(BIN)/python -c 'from rxd.scheduling import warm_up; warm_up(cores=2)'
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

# These three are too slow for CI: see docs/deploy.md.
DEPLOY_ENV = PYTHON="$(abspath $(BIN))/python" RXD_RECORDINGS="$(RXD_RECORDINGS)"

test-arm64: .venv/installed-dev
	@$(call apt,mmdebstrap qemu-user-static binutils-aarch64-linux-gnu)
	$(SUDO) env $(DEPLOY_ENV) bash tests/deploy/arm64.sh

test-older-x86: .venv/installed-dev
	@$(call apt,qemu-user-static binutils-x86-64-linux-gnu)
	env $(DEPLOY_ENV) bash tests/deploy/older_x86.sh

test-systemd: .venv/installed-dev
	@$(call apt,mmdebstrap systemd-container)
	$(SUDO) env $(DEPLOY_ENV) bash tests/deploy/systemd.sh

system-packages:
	@$(call apt,$(shell cat apt-packages.txt))

$(BIN)/pip:
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || { $(call apt,python3-venv); }
	$(PYTHON) -m venv .venv

# An editable install has no bytecode, and where Python writes none, that slows every start.
.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	$(BIN)/python -m compileall -q rxd
	@touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e '.[dev]'
	$(BIN)/python -m compileall -q rxd
	@touch $@ .venv/installed
