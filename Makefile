PYTHON ?= python3
# Tests mostly wait on real servers, so even two cores can run three at once.
JOBS ?= 3
SHELL := bash
BIN := .venv/bin
SOURCES := cli replay proxy scaler policy
C_TYPES := $(shell find $(SOURCES) -name '*.pxd')
HOT := $(sort $(C_TYPES) $(wildcard $(C_TYPES:.pxd=.py)) $(shell find $(SOURCES) -name '*.pyx'))
# The demo imports few of the files that pip would compile to bytecode, on one core.
PIP_INSTALL := pip install --disable-pip-version-check --no-compile
INSTALL := $(BIN)/$(PIP_INSTALL) -c constraints.txt
INSTALL_PROJECT := set -o pipefail; COMPILE_LATER=1 $(INSTALL) --no-build-isolation -e
PIP_PROGRESS := grep --line-buffered -oE '^(Collecting [[:alnum:]_.-]+|Installing collected packages)'

.PHONY: build dev demo test test-node test-floors soak lint format bench fuzz docs clean always

# pip mostly waits for the network, so the compiler works meanwhile.
build:
	@$(MAKE) --silent --jobs 2 .venv/installed .venv/compiled

dev:
	@$(MAKE) --silent --jobs 2 .venv/installed-dev .venv/compiled

.venv/build-tools: constraints.txt
	echo "Making .venv, with Cython"
	$(PYTHON) -m venv .venv
	$(INSTALL) --quiet Cython setuptools
	touch $@

.venv/installed: .venv/build-tools pyproject.toml
	echo "Installing the dependencies"
	$(INSTALL_PROJECT) . | $(PIP_PROGRESS)
	touch $@

.venv/installed-dev: .venv/installed
	echo "Installing the development tools"
	$(INSTALL_PROJECT) '.[dev]' | $(PIP_PROGRESS)
	echo "Making bytecode, since tests start many processes"
	$(BIN)/python -m compileall -qq -j0 .venv/lib || true
	touch $@

# Deleting or renaming a source changes no file's date, but it changes this list.
.venv/sources: always | .venv/build-tools
	echo $(HOT) | cmp -s - $@ || echo $(HOT) >$@

.venv/compiled: .venv/build-tools .venv/sources setup.py $(HOT)
	$(BIN)/python setup.py --quiet build_ext --inplace
	touch $@

demo: build
	$(BIN)/ebbcache demo $(ARGS)

# Tests start hundreds of processes, which may not be allowed to save bytecode themselves.
test: lint
	$(BIN)/python -m compileall -qq $(SOURCES)
	$(BIN)/pytest --numprocesses $(JOBS) --dist loadfile $(ARGS)

test-node: dev
	cd tests/clients/node && npm install --no-package-lock --no-audit --no-fund --ignore-scripts
	$(BIN)/pytest tests/clients/node/run_clients.py $(ARGS)

# Third-party packages get venvs of their own, so that hiredis and their pins stay out of .venv.
# They get bytecode, since the tests start many processes.
PACKAGES := build/packages
$(PACKAGES)/%/installed: tests/packages/python/%.txt
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/$(PIP_INSTALL) --compile --quiet -r $<
	touch $@

.PHONY: test-packages test-packages-optional
test-packages: dev $(PACKAGES)/main/installed $(PACKAGES)/arq/installed
	@for venv in main arq; do echo "$$venv:" $$($(PACKAGES)/$$venv/bin/pip freeze); done
	$(BIN)/pytest --verbose tests/packages/run_python.py $(ARGS)

# Needs Node, and these from Debian. dpkg-query names any that are missing.
DEBIAN_PACKAGES := ruby-sidekiq ruby-redis-namespace php-cli php-redis php-illuminate-queue \
	php-illuminate-redis php-illuminate-events php-illuminate-bus php-symfony-cache
test-packages-optional: dev
	dpkg-query --show $(DEBIAN_PACKAGES)
	cd tests/packages/optional && npm install --no-package-lock --no-audit --no-fund --ignore-scripts
	cd tests/packages/optional && npm ls
	$(BIN)/pytest --verbose tests/packages/run_optional.py $(ARGS)

# Builds from the sdist and tests with the oldest versions that pyproject.toml allows.
FLOORS := build/floors
FLOOR_TESTS ?= tests/cli tests/replay tests/origins tests/provisioners tests/policy/test_lbsc.py
FLOOR_TOOLS := flask flask-cors hypothesis kubernetes-validate libcachesim 'moto[s3]' playwright \
	pytest pytest-asyncio pytest-timeout pytest-xdist trustme
test-floors:
	$(PYTHON) -m venv --clear $(FLOORS)
	grep -oE '"[[:alnum:]_-]+>=[0-9.]+"' pyproject.toml | tr -d '"' | sed 's/>=/==/' >$(FLOORS)/pins
	$(FLOORS)/bin/$(PIP_INSTALL) --quiet -r $(FLOORS)/pins build
	$(FLOORS)/bin/python -m build --no-isolation --outdir $(FLOORS) >$(FLOORS)/build.log
	$(FLOORS)/bin/$(PIP_INSTALL) --quiet -c $(FLOORS)/pins $(FLOORS)/*.whl $(FLOOR_TOOLS)
	$(FLOORS)/bin/python -m compileall -qq -j0 $(FLOORS)/lib || true
	$(FLOORS)/bin/python -W error -m ebbcache --help >/dev/null
	$(FLOORS)/bin/python -W error -m ebbcache check-config --config config.example.yaml >/dev/null
	$(FLOORS)/bin/pytest --numprocesses $(JOBS) --dist loadfile $(FLOOR_TESTS) $(ARGS)

soak: dev
	$(BIN)/pytest -s tests/faults/soak.py $(ARGS)

.PHONY: test-docker
test-docker: dev
	deploy/test/with-engine $(BIN)/pytest tests/docker/run_stack.py $(ARGS)

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: dev
	$(BIN)/ruff format --quiet .
	$(BIN)/ruff check --fix --quiet --output-format concise .
	$(BIN)/ruff format --quiet .

bench: build
	$(BIN)/python -m benchmarks.proxy_cpu $(ARGS)

.PHONY: papers
papers: dev
	$(BIN)/python -m benchmarks.papers $(TRACES) $(ARGS)

fuzz: build
	$(INSTALL) --quiet atheris
	$(BIN)/python -m fuzz $(ARGS)

docs: dev
	set -e; for page in $(basename $(notdir $(wildcard tools/*_page.py))); do $(BIN)/python -m tools.$$page; done
	$(BIN)/python -m tools.dashboards

clean:
	rm -rf .venv build dist *.egg-info
	find $(SOURCES) -name '*.so' -delete
