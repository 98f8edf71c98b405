#!/bin/bash
# Installs Holdfast outside the checkout, from a package and with cargo, and has each forward a ping.
set -euo pipefail

if (($# < 2)); then
    echo "usage: $0 PACKAGE COMMAND_THAT_RUNS_THE_SCENARIOS..." >&2
    exit 1
fi
package=$(realpath "$1")
shift
cd "$(dirname "$0")/.."
checkout=$PWD
prefix=$(mktemp -d)
trap 'rm -rf "$prefix"' EXIT

HOLDFAST_DEB=$package "$@" install::

(cd "$prefix" && "${CARGO:-cargo}" install --locked --root . --git "file://$checkout" holdfastd holdfast-rib holdfast)
HOLDFAST_BIN_DIR=$prefix/bin "$@" install::programs

needs=$(dpkg-deb --field "$package" Depends && ldd "$prefix"/bin/*)
if grep librte <<<"$needs"; then
    echo "the default build needs DPDK" >&2
    exit 1
fi
