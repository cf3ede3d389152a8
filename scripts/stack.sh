#!/bin/sh
# Installs environment.yml into the new folder $1, so that it works without activation.
# CONDA names the installer, or is "none" for py-rattler; PYTHON names the Python that runs that.
set -eu
here=$(cd "$(dirname "$0")" && pwd -P)
file=${ENVIRONMENT:-$here/../environment.yml}
mkdir -p "$(dirname "$1")"
prefix=$(cd "$(dirname "$1")" && pwd -P)/$(basename "$1")

fail() {
    echo "setup: $*" >&2
    exit 2
}

[ ! -e "$prefix" ] || rmdir "$prefix" 2>/dev/null ||
    fail "$prefix is not empty. Delete it, or name another folder with VENV=."
tools=$(mktemp -d)
trap 'rm -rf "$tools" "$prefix"' EXIT
trap 'exit 2' INT TERM HUP

conda=${CONDA:-$(command -v micromamba || command -v mamba || command -v conda || echo none)}
if [ "$conda" != none ]; then
    echo "setup: installing conda-forge's DOLFINx into $1 with $(basename "$conda")"
    "$conda" env create --yes --prefix "$prefix" --file "$file" >"$tools/log" 2>&1 ||
        { tail -n 40 "$tools/log" >&2; fail "$conda could not install $file; its message is above."; }
else
    python=${PYTHON:-python3}
    rattler=py-rattler==0.28.0
    echo "setup: installing conda-forge's DOLFINx into $1 with $rattler"
    if "$python" -m venv "$tools/pip" >/dev/null 2>&1; then python=$tools/pip/bin/python; fi
    "$python" -m pip install --quiet --target "$tools/site" $rattler ||
        fail "${PYTHON:-python3} cannot install $rattler. That needs Python 3.10 or newer with pip" \
            "or venv (on Debian: apt install python3-venv); name one with PYTHON=."
    PYTHONPATH=$tools/site "$python" "$here/rattler_install.py" "$file" "$prefix"
fi

# FFCx looks for the environment's compiler on the PATH.
site=$("$prefix/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
cat >"$site/own-tools-first.pth" <<'END'
import os, sys; b, p = sys.base_prefix + "/bin", os.environ.get("PATH", os.defpath); b in p.split(":") or os.environ.update(PATH=b + ":" + p)
END
cat >"$prefix/bin/activate" <<END
# Source this file to put the environment on the PATH; \`deactivate\` undoes that.
PATH=\${_FESPLIT_OLD_PATH-\$PATH}
_FESPLIT_OLD_PATH=\$PATH
export PATH="$prefix/bin:\$PATH" VIRTUAL_ENV="$prefix"
deactivate() {
    PATH=\$_FESPLIT_OLD_PATH
    unset _FESPLIT_OLD_PATH VIRTUAL_ENV
    unset -f deactivate
}
END
trap 'rm -rf "$tools"' EXIT
