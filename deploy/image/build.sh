#!/bin/sh
# Builds the image with buildah, and lends the build this machine's settings for pip.
# Usage, from the top of the repository: build.sh PYTHON TAG [BASE]
set -eu
python=$1 tag=$2 base=${3:-}
secrets=$(mktemp -d)
trap 'rm -rf "$secrets"' EXIT

setting() {
    # pip lists its files' settings after the environment's, which overrule them.
    "$python" -m pip config list | sed -n "s/^[^=]*\.$1='\(.*\)'\$/\1/p" | head -n 1
}

# Only the settings that say how to reach the index. Others name files that the build cannot see.
echo "[global]" >"$secrets/pip.conf"
for name in index-url proxy trusted-host timeout default-timeout; do
    value=$(setting $name)
    [ -z "$value" ] || echo "$name = $value" >>"$secrets/pip.conf"
done
set -- --secret "id=pip-config,src=$secrets/pip.conf"

certificates=$(setting cert)
if [ -n "$certificates" ]; then
    echo "cert = /run/secrets/pip-cert" >>"$secrets/pip.conf"
    set -- "$@" --secret "id=pip-cert,src=$certificates"
fi
[ -z "$base" ] || set -- "$@" --build-arg "BASE=$base"

# A chroot needs no container runtime, and so works inside another container too.
buildah build --isolation chroot --file deploy/Dockerfile --tag "$tag" "$@" .
