#!/bin/sh
# Makes a base image from Debian's packages, for a machine that reaches no container registry.
# Like python:3.11-slim, it is a minimal Debian 12 with Python 3.11, and has no compiler.
# Usage, as root: stand_in.sh NAME. DEBIAN_MIRROR replaces the first mirror that apt is set up with.
set -eu
name=$1
buildah inspect --type image "$name" >/dev/null 2>&1 && exit

# shellcheck disable=SC2016  # apt expands it
mirror=${DEBIAN_MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | head -n 1)}
scratch=$(mktemp -d)
trap 'rm -rf --one-file-system "$scratch"' EXIT
debootstrap --variant=minbase --include=ca-certificates,netbase,python-is-python3,python3-venv,tzdata \
    bookworm "$scratch/root" "$mirror"
rm "$scratch"/root/var/cache/apt/archives/*.deb

container=$(buildah from scratch)
buildah add --quiet "$container" "$scratch/root" /
buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$container"
buildah commit --quiet --rm "$container" "$name"
