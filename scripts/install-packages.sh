#!/bin/bash
# Installs the Debian packages that the named groups need and the machine lacks.
set -euo pipefail

usage="usage: $0 {build|deb|demo|test|lint|bench}..."
services=(frr gobgpd prometheus dpdk snmpd)
# Every build of holdfastd compiles the XDP program.
bpf="clang libbpf-dev"
policy=/usr/sbin/policy-rc.d

fail() {
    echo "$*" >&2
    exit 1
}

packages_of() {
    case $1 in
    build) echo "build-essential ca-certificates $bpf pkgconf libclang-dev libdpdk-dev" ;;
    deb) echo "gcc libc6-dev ca-certificates $bpf dpkg-dev" ;;
    demo) echo "build-essential ca-certificates $bpf iproute2 frr" ;;
    test) echo "$(packages_of build) $(packages_of demo) iputils-ping ethtool prometheus" \
        traceroute iputils-tracepath nftables iptables gobgpd tcpdump tshark tmux snmpd snmp groff-base procps ;;
    lint) echo "$(packages_of build) shellcheck" ;;
    bench) echo "$(packages_of build) iproute2 ethtool frr dpdk dpdk-dev dpdk-doc" ;;
    *) fail "$usage" ;;
    esac
}

installed() {
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$1" 2>/dev/null) == installed ]]
}

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

# Tests start their own daemons, so a package must not start one, now or at the next boot.
install() {
    if ((EUID != 0)) && ! command -v sudo >/dev/null; then
        fail "as root, run: apt-get install --no-install-recommends $*"
    fi
    echo "installing: $*"
    if [[ ! -e $policy ]]; then
        trap 'as_root rm -f "$policy"' EXIT
        printf '#!/bin/sh\nexit 101\n' | as_root tee "$policy" >/dev/null
        as_root chmod +x "$policy"
    fi
    as_root apt-get -qq update
    as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get -qq install --no-install-recommends --no-remove "$@"
    for service in "${services[@]}"; do
        if [[ " $* " == *" $service "* && -d /run/systemd/system ]]; then
            as_root systemctl disable --now "$service"
        fi
    done
}

rust_is_recent() {
    local version
    command -v cargo >/dev/null && version=$(rustc --version 2>/dev/null | cut -d ' ' -f 2) &&
        printf '%s\n' "$rust_version" "$version" | sort --check=quiet --version-sort
}

(($# > 0)) || fail "$usage"
rust_version=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' "$(dirname "$0")/../Cargo.toml")
rust_remedy="Rust $rust_version or later is needed: install rustup, then run 'rustup default stable'"

wanted=
for group in "$@"; do
    wanted+=" $(packages_of "$group")"
done

if ! command -v dpkg-query >/dev/null; then
    echo "this is not Debian; install the equivalents of:$wanted" >&2
    rust_is_recent || fail "$rust_remedy"
    exit 0
fi

# Debian 12's rustc is too old, but it keeps a recent one under another name.
if ! command -v rustc >/dev/null && grep -qx 'VERSION_CODENAME=bookworm' /etc/os-release; then
    wanted+=" rustc-web cargo-web rustfmt-web rust-web-clippy"
fi

missing=()
for package in $wanted; do
    if ! installed "$package" && [[ " ${missing[*]} " != *" $package "* ]]; then
        missing+=("$package")
    fi
done
((${#missing[@]} == 0)) || install "${missing[@]}"

rust_is_recent || fail "$rust_remedy"
if [[ " $* " == *" lint "* ]] && ! { cargo fmt --version && cargo clippy --version; } &>/dev/null; then
    rustup component add rustfmt clippy || fail "rustfmt and clippy are needed: install them for this Rust"
fi
