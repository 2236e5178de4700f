#!/bin/bash
# Shared by the scripts that build for other systems. Source it.
project=$(readlink -f "$(dirname "${BASH_SOURCE[0]}")/../..")
cache=${CARDBRIDGE_CROSS_DIR:-${XDG_CACHE_HOME:-$HOME/.cache}/cardbridge-cross}
own_sysroot=$(rustc --print sysroot)
firmware_target=thumbv7em-none-eabihf
firmware_image=$cache/target/$firmware_target/release/qemu
export project firmware_image

# unpack NAME PACKAGE...: puts Debian packages, and what they need that is missing here, under the
# cache. They are not installed, as some would displace packages of this machine.
unpack() (
    root=$cache/$1
    shift
    take_turn "$root"
    [ ! -e "$root/.done" ] || return 0
    mapfile -t wanted < <(apt-get install --simulate --no-install-recommends "$@" | awk '$1 == "Inst" { print $2 }')
    mapfile -t wanted < <(printf '%s\n' "$@" "${wanted[@]}" | sort -u)
    mkdir -p "$root/debs"
    (cd "$root/debs" && apt-get download -qq -o APT::Sandbox::User="$(id -un)" "${wanted[@]}")
    for deb in "$root"/debs/*.deb; do dpkg-deb --extract "$deb" "$root"; done
    rm -r "$root/debs"
    touch "$root/.done"
)

# take_turn FOLDER: waits until no other script is filling it. The turn lasts as long as this shell.
take_turn() {
    mkdir -p "$1"
    exec 9<"$1"
    flock 9
}

# has_target TARGET: whether `rustup target add` has brought its standard library.
has_target() { [ -d "$own_sysroot/lib/rustlib/$1" ]; }

# Puts Debian's Rust first on the path. It comes with the source of the standard library.
use_debian_rust() {
    local debian=$cache/rust/usr
    [[ $PATH != "$debian/bin:"* ]] || return 0
    unpack rust rustc-web cargo-web rust-web-src rust-web-clippy
    # It has no rust-lld, so that of this machine's own Rust comes last on the path.
    PATH=$debian/bin:$PATH:$own_sysroot/lib/rustlib/$(rustc -vV | sed -n 's/^host: //p')/bin
    export LD_LIBRARY_PATH=$debian/lib/x86_64-linux-gnu:$debian/lib RUSTC_BOOTSTRAP=1
}

# Puts a C compiler for Windows on the path.
use_mingw() {
    ! command -v x86_64-w64-mingw32-gcc >/dev/null || return 0
    unpack mingw gcc-mingw-w64-x86-64-win32
    ln -sf x86_64-w64-mingw32-gcc-win32 "$cache/mingw/usr/bin/x86_64-w64-mingw32-gcc"
    PATH=$PATH:$cache/mingw/usr/bin
}

# cargo_for TARGET STD-CRATES COMMAND [ARGUMENT...]: runs cargo for another target. It takes the one
# from `rustup target add` if that is there, and else builds the standard library with Debian's Rust.
cargo_for() (
    target=$1 std=$2 command=$3
    shift 3
    # These builds are made to be checked, so they are made as quickly as can be.
    options=(--target "$target" --config profile.dev.debug=false --config profile.dev.opt-level=0
        --config 'profile.dev.package."*".opt-level=0' --config profile.dev.package.tokio.opt-level=0)
    if ! has_target "$target"; then
        use_debian_rust
        options+=(-Zbuild-std="$std")
    fi
    CARGO_TARGET_DIR=$cache/target CARGO_INCREMENTAL=0 cargo "$command" "${options[@]}" "$@"
)

# Has the builds that follow run clippy on our own crates, with warnings denied.
deny_warnings() { export RUSTC_WORKSPACE_WRAPPER=$project/tests/cross/strict-rustc; }

# use_conda NAME ARGUMENT...: puts programs from conda-forge on the path, for those that Debian lacks.
use_conda() {
    local root=$cache/$1
    shift
    if [ ! -e "$root/.done" ]; then
        command -v micromamba >/dev/null || { echo "Install micromamba, or else: $*" >&2; exit 1; }
        micromamba create --quiet --yes --prefix "$root" --override-channels --channel conda-forge "$@"
        touch "$root/.done"
    fi
    PATH=$root/bin:$PATH
}

# Puts the Python tools of the checks on the path, from a virtual environment of their own.
use_python_tools() {
    local root=$cache/python
    if [ ! "$root/.done" -nt "$project/tests/requirements.txt" ]; then
        python3 -m venv "$root"
        "$root/bin/pip" install --quiet --disable-pip-version-check --no-deps -r "$project/tests/requirements.txt"
        touch "$root/.done"
    fi
    PATH=$root/bin:$PATH
}
