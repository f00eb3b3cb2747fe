#!/usr/bin/env bash
# Sets up what a task needs, then does it. `./x help` lists the tasks.
set -euo pipefail
here=$PWD
cd "$(dirname "$0")"

BARE_METAL=aarch64-unknown-none
ARM64_LINUX=aarch64-unknown-linux-musl
BUILD_PACKAGES=(gcc libc6-dev)
RUN_PACKAGES=(qemu-system-arm debian-archive-keyring)
TEST_PACKAGES=(
    device-tree-compiler libfdt-dev libclang-dev openssl gdisk mkbootimg shellcheck
    softhsm2 opensc zstd lz4 xz-utils groff-base bsdutils zsh cryptsetup-bin e2fsprogs
)

usage() {
    cat <<EOF
usage: ./x TASK

  demo              boot Debian's kernel through pvmfw in QEMU, then see a changed one refused
  build             build target/release/pvmfw-tool, which carries the firmware
  test              run every lint and every test
  test-crosvm PATH  boot Linux through pvmfw under your own arm64 crosvm, nested in QEMU
  lint              run rustfmt, clippy, rustdoc and shellcheck
  bench             print the firmware's size, instruction counts and memory use
  setup             only install what the tasks above need
EOF
}

say() {
    echo "x: $*" >&2
}

die() {
    say "$@"
    exit 1
}

as_root() {
    if ((EUID == 0)); then
        "$@"
    else
        command -v sudo >/dev/null || die "there is no sudo; as root, run: $*"
        sudo "$@"
    fi
}

need_packages() {
    if ! command -v apt-get >/dev/null; then
        say "there is no apt; make sure that you have what Debian calls: $*"
        return
    fi
    local package missing=()
    for package; do
        [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    say "installing with apt: ${missing[*]}"
    as_root apt-get -q update
    as_root env DEBIAN_FRONTEND=noninteractive apt-get -qy --no-install-recommends install "${missing[@]}"
}

# One version of Rust, so that the lints, the image's size and its figures are the same for
# everyone.
RUST=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)

need_rust() {
    PATH=${CARGO_HOME:-$HOME/.cargo}/bin:$PATH
    if ! command -v rustup >/dev/null; then
        say "installing rustup and Rust $RUST under your home folder"
        need_packages curl ca-certificates
        local host installer=target/rustup-init
        host=$(uname -m)-unknown-linux-gnu
        curl --proto =https -fsS --create-dirs -o $installer "https://static.rust-lang.org/rustup/dist/$host/rustup-init"
        chmod +x $installer
        $installer -qy --no-modify-path --profile minimal --default-toolchain "$RUST" >/dev/null
    fi
    if [[ $(rustc --version 2>/dev/null) != "rustc $RUST."* ]]; then
        export RUSTUP_TOOLCHAIN=$RUST
        if [[ $(rustup toolchain list) != *"$RUST-"* ]]; then
            say "installing with rustup: Rust $RUST, beside your default"
            rustup toolchain install --no-self-update --profile minimal "$RUST"
        fi
    fi
    local part installed
    installed=$(rustup component list --installed)
    for part; do
        if ! grep -q "^$part" <<<"$installed"; then
            say "installing with rustup: $part"
            rustup component add "$part"
        fi
    done
}

setup() {
    need_packages "${BUILD_PACKAGES[@]}" "${RUN_PACKAGES[@]}" "${TEST_PACKAGES[@]}"
    need_rust rust-std-$BARE_METAL rust-std-$ARM64_LINUX clippy rustfmt
}

build() {
    need_packages "${BUILD_PACKAGES[@]}" "$@"
    need_rust rust-std-$BARE_METAL
    cargo build --locked --release --package pvmfw_tool
}

demo() {
    build "${RUN_PACKAGES[@]}"
    local kernel tool
    kernel=$(scripts/debian-arm64 linux-image-cloud-arm64)/Image
    tool=$(realpath "${CARGO_TARGET_DIR:-target}/release/pvmfw-tool")
    cd "$here"
    "$tool" demo --kernel "$kernel" "$@"
}

lint() {
    cargo fmt --all --check
    cargo clippy --locked --workspace --all-targets --features crosvm_tests/crosvm -- -D warnings
    # One at a time: built together, the guests would inherit the firmware's need for a heap.
    local package
    for package in pvmfw guests; do
        cargo clippy --locked --package $package --all-features --target $BARE_METAL -- -D warnings
    done
    cargo clippy --locked --package test_vmm --all-features --target $ARM64_LINUX -- -D warnings
    RUSTDOCFLAGS="-D warnings" cargo doc --locked --workspace --no-deps --lib
    shellcheck x .ci/run scripts/*
}

# `cargo test` has built them.
examples() {
    local folder=${CARGO_TARGET_DIR:-target}/debug/examples guest=vectors/guest/sha256-rsa4096.img
    "$folder/append"
    "$folder/boots"
    "$folder/decide" vectors/frozen/image-1.0.img vectors/trees/qemu-7.2-virt-gicv3-1cpu-2gib.dtb $guest
    "$folder/merge" vectors/trees/crosvm-1cpu.dtb vectors/guest/host.dtbo | grep untrusted
    "$folder/script" | grep SECTIONS
    "$folder/stages"
    "$folder/sum" $guest | grep "$(sha256sum <$guest | cut -c -64)"
    "$folder/verify" vectors/keys/rsa4096.avbpubkey $guest | grep 'boot: this image'
}

task=${1:-}
shift || true
case $task in
demo) demo "$@" ;;
build) build ;;
setup) setup ;;
lint)
    setup
    lint
    ;;
test)
    setup
    lint
    cargo test --locked --workspace --no-fail-fast "$@"
    (($#)) || examples
    ;;
test-crosvm)
    (($# == 1)) || die "usage: ./x test-crosvm PATH, where PATH is a crosvm for arm64 Linux"
    crosvm=$(cd "$here" && realpath -e "$1")
    setup
    PVMFW_CROSVM=$crosvm cargo test --locked --package crosvm_tests --features crosvm --test crosvm
    ;;
bench)
    setup
    # What is measured runs in the VM, so the host's profile does not matter.
    cargo bench --locked --quiet --profile dev --package crosvm_tests --bench boot
    ;;
help | -h | --help) usage ;;
*)
    usage >&2
    exit 2
    ;;
esac
