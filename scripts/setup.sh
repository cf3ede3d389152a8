#!/bin/sh
# Prepares the environment in the folder $1, or with an empty $1 the active one.
set -eu
venv=$1
export PIP_ROOT_USER_ACTION=ignore

fail() {
    echo "setup: $*" >&2
    exit 2
}

has_dolfinx() { "$1" -c 'from mpi4py import MPI; import dolfinx' 2>/dev/null; }

# Adds fesplit with the extras $2 to the environment of the user's own Python $1.
add_to() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null ||
        fail "The environment's '$1' is missing, or older than 3.12. Take another."
    "$1" -c 'import sys, importlib.metadata as m; [m.version(name) for name in sys.argv[1:]]' \
        fesplit pytest-xdist import-linter 2>/dev/null || "$1" -m pip install -e ".[$2]"
}

if [ -z "$venv" ]; then
    has_dolfinx python ||
        fail "The active environment has no DOLFINx. Activate one that has, or drop VENV=."
    add_to python dev
    exit
fi
# The file `installed` marks an environment as one that this script has made, and may replace.
if [ -x "$venv/bin/python" ] && [ ! -e "$venv/installed" ]; then
    if has_dolfinx "$venv/bin/python"; then extras=dev; else extras=binary,gmsh,dev; fi
    add_to "$venv/bin/python" $extras
    exit
fi

# It holds the checkout's place, since an environment cannot be moved.
stack="$(pwd -P) $(cksum <environment.yml)"
stamp="$stack $(cat requirements.lock pyproject.toml | cksum)"
case $(cat "$venv/installed" 2>/dev/null || echo absent) in
"$stamp") exit ;;
"$stack"*) ;;
*)
    # What the user has added to an outdated environment is not ours to delete.
    if [ -e "$venv/installed" ]; then
        old=$(mktemp -d "${venv%/}.old-XXXX")
        rmdir "$old" && mv "$venv" "$old"
        echo "setup: the outdated environment is now $old; delete it when you like"
    fi
    sh scripts/stack.sh "$venv"
    echo "$stack" >"$venv/installed"
    ;;
esac
"$venv/bin/python" -m pip install --quiet --no-deps --requirement requirements.lock
"$venv/bin/python" -m pip install --quiet --no-deps --editable .
echo "$stamp" >"$venv/installed"
