#!/bin/sh
# The image's entry: runs the command, after a word on the one thing that commonly goes wrong.
[ -w . ] || echo "fesplit: warning: user $(id -u) cannot write to $PWD." \
    'Pass --user "$(id -u):$(id -g)" to docker run.' >&2
umask 022
exec "$@"
