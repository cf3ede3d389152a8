# `make VENV= demo` uses the active environment, which must have DOLFINx, instead of .venv.
VENV ?= .venv
ifneq ($(VENV),)
export PATH := $(abspath $(VENV))/bin:$(PATH)
endif
# Make looks up plain commands on the PATH that it started with; `env` uses the one above.
PY = env python

.PHONY: setup demo test test-rest test-all draws verify lint docs bench bench-quick bench-peers package docker lock

setup:
	@sh scripts/setup.sh "$(VENV)"

demo: setup
	env mpirun -n 2 python demos/stokes_2d.py

# Tests that start processes need the cores to themselves.
SIDE_BY_SIDE = $(PY) -m pytest -n auto --maxprocesses 4 --dist worksteal
test: setup
	$(SIDE_BY_SIDE) --sample -m "not launches and not slow"
	$(PY) -m pytest --sample -m "launches and not slow"

# All that `make test` leaves out.
test-rest: setup
	$(SIDE_BY_SIDE) --rest -m "not launches"
	$(PY) -m pytest --rest -m launches

test-all: test test-rest

SEED = 0
COUNT = 200
draws: setup
	env mpirun -n 2 python tests/draws.py --seed $(SEED) --count $(COUNT)

verify: setup
	env mpirun -n 2 python benchmarks/reference.py

lint: setup
	$(PY) -m ruff check .
	$(PY) -m ruff format --check .
	$(PY) -m mypy
	env lint-imports

docs: setup
	$(PY) docs/generate.py
	$(PY) -m sphinx --quiet --fail-on-warning --nitpicky --fresh-env -c docs . build/site
	cp build/site/README.html build/site/index.html

bench bench-quick: export OMP_NUM_THREADS = 1
bench-quick: MODE = --quick
bench bench-quick: setup
	$(PY) benchmarks/accuracy.py $(MODE)
	$(PY) benchmarks/command.py
	$(PY) benchmarks/kernels.py $(MODE)
	$(PY) benchmarks/corrections.py
	$(PY) benchmarks/shortcuts.py
	$(PY) benchmarks/fitting.py
	$(PY) benchmarks/small.py
	$(PY) benchmarks/curves.py
	$(PY) benchmarks/scale.py $(MODE)
	$(PY) benchmarks/cluster.py
	$(PY) benchmarks/structured.py $(if $(MODE),--sizes 1e4 1e5)
	$(PY) benchmarks/robustness.py
	env mpirun -n 2 python benchmarks/robustness.py

# Other programs go into environments of their own; the first sees this one's DOLFINx.
bench-peers: export OMP_NUM_THREADS = 1
bench-peers: setup
	$(PY) -m venv --system-site-packages results/peers
	results/peers/bin/pip install -q gotranx==2.9.0 pint rich
	results/peers/bin/pip install -q --no-deps fenicsx-beat==0.7.2
	results/peers/bin/python benchmarks/cardiac.py
	test -d results/festim || ENVIRONMENT=benchmarks/festim.yml sh scripts/stack.sh results/festim
	$(PY) benchmarks/hydrogen.py $(abspath results/festim/bin/python)
	$(PY) benchmarks/curves.py

package: setup
	sh scripts/check-package.sh wheel git binary

docker:
	sh scripts/image.sh

# Pins the newest libraries that pyproject.toml allows, but for those in environment.yml. It needs uv.
lock:
	uv pip compile pyproject.toml --extra dev --upgrade --python-version 3.13 \
	    --no-emit-package numpy --no-emit-package setuptools \
	    --python-platform x86_64-manylinux_2_36 --no-header --no-annotate -o requirements.lock
