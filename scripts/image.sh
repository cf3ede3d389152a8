#!/bin/sh
# Builds the image `fesplit`, and runs the two Stokes demos in it on two ranks.
# It uses Docker if an engine answers. Else it uses buildah, as root, on a base from mmdebstrap.
# BASE names another base image, and MIRROR a Debian mirror for mmdebstrap.
# PIP_INDEX_URL and PIP_CERT reach the installers during a buildah build.
set -eu
data=$(pwd -P)/results/image
mkdir -p "$data"

if docker info >/dev/null 2>&1; then
    docker build ${BASE:+--build-arg "BASE=$BASE"} --tag fesplit .
    inside() { docker run --rm --user "$(id -u):$(id -g)" --volume "$data:/data" fesplit "$@"; }
else
    if ! command -v buildah >/dev/null || ! command -v mmdebstrap >/dev/null; then
        echo "No Docker engine answers. Start one, or: apt install buildah mmdebstrap." >&2
        exit 2
    fi
    export STORAGE_DRIVER=vfs BUILDAH_ISOLATION=chroot
    if [ -z "${BASE:-}" ]; then
        BASE=localhost/fesplit-trixie
        if ! buildah inspect --type image $BASE >/dev/null 2>&1; then
            archive=$(mktemp --suffix .tar)
            mmdebstrap --variant=minbase --include=ca-certificates trixie "$archive" ${MIRROR:-}
            container=$(buildah from scratch)
            buildah add --quiet "$container" "$archive" /
            buildah config --env PATH=/usr/sbin:/usr/bin:/sbin:/bin "$container"
            buildah commit --quiet --rm "$container" $BASE
            rm "$archive"
        fi
    fi
    # The host's certificates and pip settings serve the build, and stay out of the image.
    settings=$(mktemp)
    printf '[global]\ncert = /run/host.crt\n%s\n' \
        "${PIP_INDEX_URL:+index-url = $PIP_INDEX_URL}" >"$settings"
    buildah build --build-arg "BASE=$BASE" --tag fesplit --volume "$settings:/etc/pip.conf:ro" \
        --volume "${PIP_CERT:-/etc/ssl/certs/ca-certificates.crt}:/run/host.crt:ro" \
        --build-arg SSL_CERT_FILE=/run/host.crt .
    rm "$settings"
    container=$(buildah from localhost/fesplit)
    trap 'buildah rm "$container" >/dev/null' EXIT
    chown 1000 "$data"
    inside() {
        buildah run --volume "$data:/data" "$container" -- sh /opt/fesplit/entrypoint.sh "$@"
    }
fi

inside fesplit doctor
for demo in stokes_2d stokes_3d; do
    inside mpirun -n 2 python /opt/fesplit/demos/$demo.py
done
test -r "$data/results/stokes-3d/solution.pvd"
echo "The image works. Its results are in $data."
