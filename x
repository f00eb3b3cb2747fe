#!/usr/bin/env bash
# Sets up what a task needs, then does it. `./x help` lists the tasks.
set -euo pipefail
here=$PWD
cd "$(dirname "$0")"

BARE_METAL=aarch64-unknown-none
ARM64_LINUX=aarch64-unknown-linux-musl
UEFI=aarch64-unknown-uefi
TARGET=$(realpath -m "${CARGO_TARGET_DIR:-target}")
RUST_PARTS=("rust-std-$BARE_METAL" "rust-std-$ARM64_LINUX" "rust-std-$UEFI" clippy rustfmt)
BUILD_PACKAGES=(gcc libc6-dev)
DEVICE_PACKAGES=(qemu-efi-aarch64 e2fsprogs)
RUN_PACKAGES=(qemu-system-arm debian-archive-keyring curl)
DIST_PACKAGES=(jq debian-archive-keyring)
KERNEL_PACKAGES=(make flex bison bc patch xz-utils kmod debian-archive-keyring)
# On arm64, the package gcc has the compiler of that name.
CROSS_GCC=()
[[ $(uname -m) == aarch64 ]] || CROSS_GCC=(gcc-aarch64-linux-gnu)
KERNEL_PACKAGES+=("${CROSS_GCC[@]}")
TEST_PACKAGES=(
    device-tree-compiler libfdt-dev libclang-dev openssl gdisk mkbootimg shellcheck
    softhsm2 opensc zstd lz4 xz-utils groff-base bsdutils zsh cryptsetup-bin
    fastboot pcscd libpcsclite1 iproute2
    mount cpio erofs-utils squashfs-tools xfsprogs btrfs-progs strace qemu-utils bzip2 zip
    python3-cryptography python3-cbor2 python3-venv "${CROSS_GCC[@]}"
)

usage() {
    cat <<EOF
usage: ./x TASK

  demo              boot Debian's kernel through pvmfw in QEMU, then see a changed one refused
  demo guest [DIR]  ship, attest and update a Linux guest in QEMU, and keep its files in DIR
  demo protected [DIR]
                    the same with our own kernel, as a real protected VM under pKVM
  demo debian [DIR] the same with Debian, systemd and an HTTPS service in the protected VM
  demo device [DIR] update an A/B device in QEMU, then see it fall back from a broken update
  build             build pvmfw-tool, pvmfw-device, pvmfw-guest and pvmfw-vmm in target/release,
                    and BOOTAA64.EFI and the C library in target/release/bring-up
  kernel [FILE...]  build the guest kernel, with these fragments of configuration, and print
                    its folder; with --update, from Debian's newest source
  dist              make an archive and a Debian package of them in target/dist, with licences
  test [ARG...]     run every lint, and all tests but the next task's; cargo test gets the arguments
  test-protected [ARG...]
                    build our kernel, and run the tests that need it or pKVM, and those of whole systems
  test-crosvm PATH  boot Linux through pvmfw under your own arm64 crosvm, nested in QEMU
  test-android HOST_IMAGE [CROSVM]
                    run protected guests under your own Android kernel, nested in QEMU: through
                    our VMM, and through your arm64 crosvm if you give one
  test-install      install in each documented way and run the demo; package the libraries
  lint              run rustfmt, clippy, rustdoc, shellcheck, ruff, mypy and cargo-deny
  clippy [ARG...]   run only clippy, for the host and for each other target, as an editor does
  compat [REV]      compare the APIs, flags and JSON fields with the last release's, or REV's
  compat --record   record the flags and JSON fields that you have added;
                    with --record-release, those of the last release too
  fuzz [TARGET...]  fuzz each parser, and the whole boot, for ten minutes
  mutants           check that the tests notice each change to the code that verifies;
                    with --since REV, only to lines that have changed since then;
                    with --iterate, only those that were not noticed last time
  size              print the firmware's bytes by crate, its panics, and its peak stack and heap
  bench             print the firmware's instructions, exits and estimated cycles, and how soon
                    our kernel and Debian's reach /init; bench firmware or kernel: only that part
  bench tool        print the tool's time and memory on large files, beside its peers',
                    and the time of an attestation in a large fleet
  bench overlay     print the tool's time for growing overlays, beside fdtoverlay's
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
    # Twice, since apt may remove one package to install another, such as a backported qemu-utils.
    local package missing
    for _ in 1 2; do
        missing=()
        for package; do
            [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
                missing+=("$package")
        done
        ((${#missing[@]})) || return 0
        say "installing with apt: ${missing[*]}"
        as_root apt-get -q update
        as_root env DEBIAN_FRONTEND=noninteractive apt-get -qy --no-install-recommends install "${missing[@]}"
    done
}

# One version of Rust, so that the lints, the image's size and its figures are the same for
# everyone.
RUST=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)

# need_rust COMPONENT... selects that version, and installs it and rustup's components if needed.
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

# need_program NAME VERSION installs a cargo subcommand into target/tools, unless it is on the PATH.
need_program() {
    PATH=$PATH:$TARGET/tools/bin
    command -v "$1" >/dev/null && return
    say "installing $1 $2 into $TARGET/tools"
    # conda-forge's binary, where micromamba can get one, saves some minutes of compiling.
    if ! { command -v micromamba && micromamba create -qy -p "$TARGET/tools/$1" -c conda-forge "$1=$2"; } &>/dev/null; then
        # Some ask for optimised dependencies even in a debug build, which takes far longer.
        cargo install --locked --debug --config 'profile.dev.package."*".opt-level=0' \
            --root "$TARGET/tools" "$1@$2"
    else
        install -D "$TARGET/tools/$1/bin/$1" "$TARGET/tools/bin/$1"
    fi
}

setup() {
    need_packages "${BUILD_PACKAGES[@]}" "${RUN_PACKAGES[@]}" "${DEVICE_PACKAGES[@]}" "${TEST_PACKAGES[@]}"
    need_rust "${RUST_PARTS[@]}"
}

build_tool() {
    need_packages "${BUILD_PACKAGES[@]}" "$@"
    need_rust rust-std-$BARE_METAL
    cargo build --locked --release --package pvmfw_tool
}

build() {
    need_packages "${BUILD_PACKAGES[@]}" "$@"
    need_rust rust-std-$BARE_METAL rust-std-$ARM64_LINUX rust-std-$UEFI
    cargo build --locked --release --package pvmfw_tool --package pvmfw_device
    build_for_arm64 pvmfw_guest pvmfw-guest
    build_for_arm64 pvmfw_vmm pvmfw-vmm
    rm -rf "$TARGET/release/bring-up"
    "$TARGET/release/pvmfw-device" bring-up -o "$TARGET/release/bring-up"
}

# build_for_arm64 PACKAGE PROGRAM puts a static program for arm64 Linux into target/release.
build_for_arm64() {
    cargo rustc --locked --package "$1" --bin "$2" --all-features --profile device \
        --target $ARM64_LINUX --target-dir "$TARGET/bare-metal" -- -Clinker=rust-lld
    install "$TARGET/bare-metal/$ARM64_LINUX/device/$2" "$TARGET/release/"
}

# kernel [ARGUMENT...] prints the guest kernel's folder, and nothing else, to standard output.
kernel() {
    need_packages "${BUILD_PACKAGES[@]}" "${KERNEL_PACKAGES[@]}" >&2
    (cd "$here" && exec "$OLDPWD/scripts/kernel" "$@")
}

demo() {
    build_tool "${RUN_PACKAGES[@]}"
    local kernel
    kernel=$(scripts/debian-arm64 linux-image-cloud-arm64)/Image
    cd "$here"
    "$TARGET/release/pvmfw-tool" demo --kernel "$kernel" "$@"
}

# story guest|protected|debian|device [DIR] runs that script of demo/.
story() {
    (($# <= 2)) || die "usage: ./x demo $1 [DIR]"
    build "${RUN_PACKAGES[@]}" "${DEVICE_PACKAGES[@]}"
    local folder=$TARGET/$1-story script=demo/$1-story kernel files
    if (($# == 2)); then folder=$(cd "$here" && realpath -m -- "$2"); else rm -rf "$folder"; fi
    files=("$(scripts/debian-arm64 busybox-static)")
    case $1 in
    guest)
        kernel=$(scripts/debian-arm64 linux-image-cloud-arm64 trixie)
        files+=("$(scripts/debian-arm64 --with-depends cryptsetup-bin)")
        ;;
    protected)
        need_packages openssl
        kernel=$(kernel)
        files+=("$(scripts/debian-arm64 --with-depends socat)")
        ;;
    debian)
        need_packages mmdebstrap fakeroot erofs-utils openssl
        kernel=$(kernel) script=demo/debian/story files=()
        ;;
    device) kernel=$(scripts/debian-arm64 linux-image-cloud-arm64) ;;
    esac
    PATH=$TARGET/release:$PATH "$script" "$folder" "$kernel" "$TARGET/release/pvmfw-guest" "${files[@]}"
    say "its files are in $folder"
}

# clippy_for TARGET PROFILE ARGUMENT... shares the folder of the build scripts'
# nested builds, where the macros that these packages use are built already.
clippy_for() {
    cargo clippy --locked --all-features --target "$1" --profile "$2" \
        --target-dir "$TARGET/bare-metal" "${@:3}"
}

# Runs clippy, with these arguments, on all code for the target that it is written for. It goes on
# after a failure, so that an editor gets every error.
clippy() {
    local status=0
    clippy_for $BARE_METAL firmware --package=pvmfw "$@" || status=1
    # In one build with the firmware, the guests would get its features, and so need a heap.
    clippy_for $BARE_METAL firmware --package={guest_init,demo_guests,guests} "$@" || status=1
    clippy_for $BARE_METAL firmware --package=pvmfw_step_c "$@" || status=1
    clippy_for $ARM64_LINUX device --package={pvmfw_vmm,test_vmm} "$@" || status=1
    clippy_for $UEFI device --package={loader_efi,rival_protocol} "$@" || status=1
    cargo clippy --locked --workspace --all-targets --features crosvm_tests/crosvm,crosvm_tests/android "$@" || status=1
    return $status
}

lint_python() {
    local tools=$TARGET/tools/python
    if [[ ! -x $tools/bin/mypy ]]; then
        say "installing ruff and mypy into $tools"
        python3 -m venv "$tools"
        "$tools/bin/pip" install --quiet ruff==0.17.8 mypy==2.5.0 cbor2==6.3.0 cryptography==51.0.1
    fi
    "$tools/bin/ruff" format --no-cache --check examples
    "$tools/bin/ruff" check --no-cache examples
    "$tools/bin/mypy" --strict --cache-dir "$tools/cache" examples
}

lint() {
    cargo fmt --all --check
    lint_python
    clippy -- -D warnings
    RUSTDOCFLAGS="-D warnings" cargo doc --locked --workspace --no-deps --lib
    grep -rlZ "^#!.*sh$" demo testing/cache_model/bin | xargs -0 shellcheck x .ci/run scripts/* demo/steps.sh
    need_program cargo-deny 0.19.0
    cargo deny --locked check licenses sources
}

# Runs the boot benchmark. What it measures runs in the VM, so the host's code need not be optimised.
measure() {
    setup
    cargo bench --locked --quiet --profile dev --workspace --bench boot -- "$@"
}

# Runs the libraries' examples, which `cargo test` has built.
examples() {
    local folder=$TARGET/debug/examples guest=testing/vectors/guest/sha256-rsa4096.img
    "$folder/append"
    "$folder/boots"
    "$folder/decide" testing/vectors/frozen/image-1.0.img testing/vectors/trees/qemu-7.2-virt-gicv3-1cpu-2gib.dtb $guest
    "$folder/merge" testing/vectors/trees/crosvm-1cpu.dtb testing/vectors/guest/host.dtbo | grep untrusted
    "$folder/script" | grep SECTIONS
    "$folder/stages"
    "$folder/sum" $guest | grep "$(sha256sum <$guest | cut -c -64)"
    "$folder/verify" testing/vectors/keys/rsa4096.avbpubkey $guest | grep 'boot: this image'
    "$folder/whoami" | grep 'there is no identity'
}

task=${1:-}
shift || true
case $task in
demo) if [[ ${1:-} =~ ^(guest|protected|debian|device)$ ]]; then story "$@"; else demo "$@"; fi ;;
build) build ;;
kernel) kernel "$@" ;;
dist)
    build "${DIST_PACKAGES[@]}"
    scripts/dist "$TARGET/release" "$TARGET/dist"
    ;;
setup) setup ;;
lint)
    setup
    lint
    ;;
clippy)
    # It installs no packages: an editor has no terminal on which sudo could ask for a password.
    need_rust "${RUST_PARTS[@]}"
    clippy "$@"
    ;;
compat)
    setup
    if [[ ${1:-} != --* ]]; then
        need_program cargo-semver-checks 0.51.0
    fi
    exec scripts/compat "$@"
    ;;
test)
    setup
    lint
    cargo test --locked --workspace --no-fail-fast "$@"
    (($#)) || examples
    ;;
test-protected)
    setup
    PVMFW_KERNEL=$(kernel)
    export PVMFW_KERNEL
    # With --workspace, cargo builds the dependencies as for `./x test`, and so only once.
    cargo test --locked --workspace --no-fail-fast --features crosvm_tests/protected \
        --test={pkvm,protected} "$@"
    ;;
test-crosvm)
    (($# == 1)) || die "usage: ./x test-crosvm PATH, where PATH is a crosvm for arm64 Linux"
    crosvm=$(cd "$here" && realpath -e "$1")
    setup
    PVMFW_CROSVM=$crosvm cargo test --locked --workspace --features crosvm_tests/crosvm --test crosvm
    ;;
test-android)
    (($# == 1 || $# == 2)) || die "usage: ./x test-android HOST_IMAGE [CROSVM]; see docs/android.md"
    PVMFW_ANDROID=$(cd "$here" && realpath -e "$1")
    if (($# == 2)); then
        PVMFW_CROSVM=$(cd "$here" && realpath -e "$2")
        tests=(android::)
    else
        say "no crosvm was given, so only our own VMM is tested"
        tests=(android:: --skip android::crosvm::)
    fi
    setup
    PVMFW_KERNEL=$(kernel)
    export PVMFW_ANDROID PVMFW_CROSVM PVMFW_KERNEL
    cargo test --locked --workspace --features crosvm_tests/android --test protected -- "${tests[@]}"
    ;;
test-install)
    build "${RUN_PACKAGES[@]}" "${DEVICE_PACKAGES[@]}" "${DIST_PACKAGES[@]}" git
    scripts/test-install "$TARGET/release"
    ;;
bench)
    if [[ ${1:-} == tool ]]; then
        build_tool cryptsetup-bin openssl time
        cargo bench --locked --quiet --package pvmfw_attest --bench fleet
        PATH=$TARGET/release:$PATH exec scripts/bench-tool "$TARGET"
    elif [[ ${1:-} == overlay ]]; then
        build_tool device-tree-compiler
        PATH=$TARGET/release:$PATH exec scripts/bench-overlay
    fi
    [[ ${1:-} == kernel ]] || need_packages llvm-19
    [[ ${1:-} == firmware ]] || PVMFW_KERNEL=$(kernel)
    export PVMFW_KERNEL
    measure "$@"
    ;;
size) measure size ;;
fuzz)
    setup
    need_packages g++
    exec scripts/fuzz "$@"
    ;;
mutants)
    setup
    need_program cargo-mutants 27.1.0
    exec scripts/mutants "$TARGET/mutation" "$@"
    ;;
help | -h | --help) usage ;;
*)
    usage >&2
    exit 2
    ;;
esac
