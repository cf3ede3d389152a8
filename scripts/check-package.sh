#!/bin/sh
# Installs fesplit into a clean environment outside the checkout, and runs a case there.
# Each argument is a source: "wheel", or "git" for the last commit.
set -eu
checkout=$(pwd -P)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
unset PYTHONPATH

for source in "$@"; do
    case $source in
    wheel)
        python -m build --outdir "$work/dist" . >"$work/build.log" 2>&1 ||
            { cat "$work/build.log"; exit 1; }
        package="$(ls "$work"/dist/*.whl)[binary]"
        ;;
    # Older versions of pip take no URL without a host.
    git) package="fesplit[binary] @ git+file://localhost$checkout" ;;
    *) echo "Name 'wheel' or 'git', not '$source'." >&2; exit 2 ;;
    esac
    python -m venv "$work/$source"
    (
        cd "$work/$source"
        PATH="$PWD/bin:$PATH"
        pip install --quiet --constraint "$checkout/requirements.lock" "$package"
        test -f lib/python3*/site-packages/fesplit/py.typed
        fesplit --version
        fesplit doctor
        fesplit examples stokes-2d
        timeout 300 mpirun -n 2 fesplit run stokes-2d.toml
        python -c '
import json
summary = json.load(open("results/stokes-2d/summary.json"))
assert summary["ranks"] == 2 and abs(summary["monitors"]["outflow"] - 1 / 3) < 1e-8, summary'
    )
    echo "The package from the source '$source' works."
done
