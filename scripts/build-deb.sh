#!/bin/bash
# Makes a Debian package of programs that are already built, and prints its path.
# The man pages and completions take their commands and flags from the programs' own help.
set -euo pipefail
umask 022

if (($# != 2)); then
    echo "usage: $0 PROGRAM_DIR OUTPUT_DIR" >&2
    exit 1
fi
programs=$(realpath "$1")
output=$(realpath -m "$2")
cd "$(dirname "$0")/.."

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
# dpkg-shlibdeps expects this layout.
root=$work/debian/holdfast

daemons=(holdfastd holdfast-rib)
version=$("$programs/holdfast" -V | cut -d ' ' -f 2)
maintainer=${MAINTAINER:-The Holdfast developers <holdfast@example.org>}
SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}
export SOURCE_DATE_EPOCH
dpdk_abi=$(readelf -d "$programs/holdfastd" | sed -n 's/.*\[librte_eal\.so\.\([0-9]*\)\]/\1/p')

# Writes standard input to a path in the package.
put() {
    install -D -m 644 /dev/stdin "$root/$1"
}

# Prints a template with standard input in place of the line that holds a marker.
fill() {
    sed -e "/^$2\$/{r /dev/stdin" -e 'd}' "$1"
}

objects() {
    "$programs/holdfast" help | awk '/^  [a-z]/ { print $1 }'
}

as_example() {
    echo .EX
    sed 's/\\/\\e/g; s/-/\\-/g; s/^/\\\&/'
    echo .EE
}

help_as_roff() {
    if [[ $1 != holdfast ]]; then
        "$programs/$1" --print-man-options
        return
    fi
    "$programs/holdfast" help | as_example
    for object in $(objects); do
        echo ".SS $object"
        "$programs/holdfast" "$object" help | as_example
    done
}

all_help() {
    for program in holdfast "${daemons[@]}"; do
        echo "== $program"
        "$programs/$program" --help
    done
    for object in $(objects); do
        echo "== holdfast $object"
        "$programs/holdfast" "$object" help
    done
}

add_programs() {
    local strip=(strip --remove-section=.comment)
    mkdir -p "$root"/usr/{bin,sbin}
    "${strip[@]}" -o "$root/usr/bin/holdfast" "$programs/holdfast"
    for daemon in "${daemons[@]}"; do
        "${strip[@]}" -o "$root/usr/sbin/$daemon" "$programs/$daemon"
        put "lib/systemd/system/$daemon.service" <"packaging/systemd/$daemon.service"
    done
    if [[ $dpdk_abi ]]; then
        put lib/systemd/system/holdfastd.service.d/dpdk.conf <packaging/systemd/dpdk.conf
    fi
    put etc/holdfast/holdfastd.toml <packaging/etc/holdfastd.toml
    put etc/holdfast/rib.conf <packaging/etc/rib.conf
    put etc/default/holdfast <packaging/etc/default
}

add_completions() {
    all_help | awk -f packaging/completions/words.awk >"$work/words"
    local bash=usr/share/bash-completion/completions fish=usr/share/fish/vendor_completions.d
    fill packaging/completions/holdfast.bash @WORDS@ <"$work/words" | put $bash/holdfast
    fill packaging/completions/holdfast.fish @WORDS@ <"$work/words" | put $fish/holdfast.fish
    fill packaging/completions/holdfast.zsh @WORDS@ <"$work/words" |
        put usr/share/zsh/vendor-completions/_holdfast
    for daemon in "${daemons[@]}"; do
        ln -s holdfast "$root/$bash/$daemon"
        ln -s holdfast.fish "$root/$fish/$daemon.fish"
    done
}

add_documents() {
    local doc=usr/share/doc/holdfast
    for program in holdfast "${daemons[@]}"; do
        help_as_roff "$program" | fill "packaging/man/$program.8" @HELP@ |
            sed "s/@VERSION@/$version/; s/@DATE@/$(date -u -d "@$SOURCE_DATE_EPOCH" +%F)/" |
            gzip -9n | put "usr/share/man/man8/$program.8.gz"
    done
    for file in README.md docs/*.*; do
        put "$doc/$file" <"$file"
    done
    # Not among the documents, which small systems and images leave out.
    for file in prometheus/alerts.yml grafana/holdfast.json; do
        put "usr/share/holdfast/$file" <"packaging/$file"
    done
    {
        echo "Holdfast is under the Apache License 2.0, in /usr/share/common-licenses/Apache-2.0,"
        printf 'or at your choice under this one.\n\n'
        cat LICENSE-MIT
    } | put $doc/copyright
    printf 'holdfast (%s) unstable; urgency=medium\n\n  * Built from source.\n\n -- %s  %s\n' \
        "$package_version" "$maintainer" "$(date -uR -d "@$SOURCE_DATE_EPOCH")" |
        gzip -9n | put $doc/changelog.gz
}

dependencies() {
    touch "$work/debian/control"
    mkdir "$root/DEBIAN"
    (cd "$work" && dpkg-shlibdeps --warnings=0 -O "$root"/usr/{bin,sbin}/*) | sed 's/^shlibs:Depends=//'
    # The units reload with /bin/kill.
    echo procps
    # DPDK loads its drivers at run time, so the linker's list lacks them.
    if [[ $dpdk_abi ]]; then
        printf "librte-%s$dpdk_abi\n" mempool-ring net-af-packet net-af-xdp
    fi
}

add_control_files() {
    local depends
    depends=$(dependencies | sed 's/, /\n/g' | sort -u -k 1,1 | paste -sd , | sed 's/,/, /g')
    sed -e "s/@VERSION@/$package_version/; s/@ARCHITECTURE@/$architecture/; s#@DEPENDS@#$depends#" \
        -e "s/@SIZE@/$(du -sk --apparent-size "$root" | cut -f 1)/; s#@MAINTAINER@#${maintainer//&/\\&}#" \
        packaging/debian/control | put DEBIAN/control
    install packaging/debian/{postinst,prerm,postrm} "$root/DEBIAN"
    find "$root/etc" -type f -printf '/etc/%P\n' | sort | put DEBIAN/conffiles
    (cd "$root" && find lib usr -type f -exec md5sum {} +) | sort -k 2 | put DEBIAN/md5sums
}

package_version=$version${dpdk_abi:++dpdk}
architecture=$(dpkg --print-architecture)
package=$output/holdfast_${package_version}_$architecture.deb

add_programs
add_completions
add_documents
add_control_files
mkdir -p "$output"
dpkg-deb --root-owner-group "-Z${COMPRESSION:-xz}" --build "$root" "$package" >/dev/null
echo "$package"
