#!/bin/sh
# Installs fesplit into clean environments outside the checkout, and runs a case there on two ranks.
#   wheel, git  the wheel or the last commit, on conda-forge's stack
#   binary      the wheel with the extra `binary`, whose PETSc has no hypre
#   floors      the same, with the oldest libraries that pyproject.toml allows; needs Python 3.12
#   openmpi     the wheel on conda-forge's stack for Open MPI
# All but the first two also run the tests that their differences could affect.
set -eu
checkout=$(pwd -P)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
unset PYTHONPATH
export PIP_ROOT_USER_ACTION=ignore

python -m build --outdir "$work/dist" . >"$work/build.log" 2>&1 || { cat "$work/build.log"; exit 1; }
wheel=$(ls "$work"/dist/*.whl)

for source in "$@"; do
    place=$work/$source pins=$checkout/requirements.lock tests=
    case $source in
    wheel) package=$wheel ;;
    # Older versions of pip take no URL without a host.
    git) package="fesplit @ git+file://localhost$checkout" ;;
    binary) package="$wheel[binary,dev]" tests=tests/linear ;;
    floors)
        package="$wheel[binary,dev]" pins=$work/floors.txt
        tests="tests/meshes tests/io/test_tables.py tests/io/test_pictures.py --sample"
        sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml >"$pins"
        ;;
    openmpi)
        package="$wheel[dev]" tests="tests/cli/test_interruptions.py -k SIGUSR1"
        # Its builds of the libraries have other versions.
        sed -e 's/- mpich=.*/- openmpi=5/' -e '/petsc\|hypre\|mumps\|mpi4py/d' environment.yml >"$work/openmpi.yml"
        ;;
    *) echo "Name wheel, git, binary, floors or openmpi, not '$source'." >&2; exit 2 ;;
    esac
    case $source in
    binary | floors) "${PYTHON:-python}" -m venv "$place" ;;
    openmpi) ENVIRONMENT=$work/openmpi.yml sh scripts/stack.sh "$place" ;;
    *) sh scripts/stack.sh "$place" ;;
    esac
    (
        mkdir "$work/run-$source" && cd "$work/run-$source"
        set +u
        . "$place/bin/activate"
        [ "$(id -u)" != 0 ] || export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
        python -m pip install --quiet --constraint "$pins" "$package"
        python -c 'import fesplit, pathlib; assert pathlib.Path(*fesplit.__path__, "py.typed").exists()'
        fesplit --version
        fesplit doctor
        fesplit examples stokes-2d
        timeout 300 mpirun -n 2 fesplit run stokes-2d.toml
        python -c '
import json
summary = json.load(open("results/stokes-2d/summary.json"))
assert summary["ranks"] == 2 and abs(summary["monitors"]["outflow"] - 1 / 3) < 1e-8, summary'
        cd "$checkout"
        [ -z "$tests" ] || pytest -q -p no:cacheprovider $tests
    )
    rm -rf "$place"
    echo "The package works as '$source'."
done
