#!/bin/sh
# Prepares the environment in the folder $1, or with an empty $1 the active one.
set -eu
venv=$1

fail() {
    echo "setup: $*" >&2
    exit 2
}

recent() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1
}

require_build_tools() {
    compiler=${CC:-cc}
    command -v "${compiler%% *}" >/dev/null ||
        fail "The C compiler '$compiler' is missing, and FEniCSx compiles forms at run time." \
            "Install one (on Debian: apt install gcc libc6-dev), or name it in CC."
    headers=$("$1" -c 'import sysconfig; print(sysconfig.get_path("include"))')
    [ -f "$headers/Python.h" ] ||
        fail "The headers of $1 are missing. On Debian: apt install python3-dev."
}

# pyenv's shims hide the versions that are not active, so look into its folder too.
find_python() {
    for candidate in python3 python3.13 python3.12 python3.14 \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python3 \
        "$HOME"/.local/share/uv/python/cpython-3.*/bin/python3; do
        if recent "$candidate"; then
            echo "$candidate"
            return
        fi
    done
    fail "No Python 3.12 or newer was found. Install one (on Debian 13: apt install python3-venv" \
        "python3-dev; elsewhere: pyenv install 3.13), or name it: make PYTHON=/path/to/python."
}

if [ -z "$venv" ]; then
    recent python || fail "The active 'python' is missing, or older than 3.12. Activate another."
    python -c 'from mpi4py import MPI; import dolfinx' 2>/dev/null ||
        fail "The active environment has no DOLFINx. Activate one that has, or drop VENV=."
    require_build_tools python
    python -c 'import sys, importlib.metadata as m; [m.version(name) for name in sys.argv[1:]]' \
        fesplit pytest-xdist import-linter 2>/dev/null || python -m pip install -e '.[dev]'
    exit
fi

# The stamp holds the checkout's place, since an environment cannot be moved.
stamp="$(pwd -P) $(cat requirements.lock pyproject.toml | cksum)"
if [ "$(cat "$venv/installed" 2>/dev/null)" = "$stamp" ]; then
    require_build_tools "$venv/bin/python"
    exit
fi
[ "$(uname -sm)" = "Linux x86_64" ] ||
    fail "The DOLFINx wheel exists for Linux x86-64 alone. Use Docker, or activate an" \
        "environment with DOLFINx 0.11 and pass VENV= (see docs/installation.md)."
python=${PYTHON:-$(find_python)}
recent "$python" || fail "PYTHON=$python is missing, or older than 3.12. Name another."
require_build_tools "$python"
echo "setup: installing into $venv with $python"
"$python" -m venv "$venv" ||
    fail "$python cannot create an environment. On Debian: apt install python3-venv."
"$venv/bin/python" -m pip install --quiet --no-deps --requirement requirements.lock
"$venv/bin/python" -m pip install --quiet --no-deps --editable .
echo "$stamp" >"$venv/installed"
