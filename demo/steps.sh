# shellcheck shell=bash
# The functions that the demo scripts share. Each step says what it runs, and fails unless it ends
# as it should.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin
ID=$(od -An -v -N64 -tx1 /dev/urandom | tr -d ' \n')

die() {
    echo "${0##*/}: $*" >&2
    exit 1
}

# begin FOLDER KERNEL PVMFW_GUEST FILES... makes the folder, with `linux` and a guest's `root` in it.
begin() {
    (($# >= 4)) || die "usage: ${0##*/} FOLDER KERNEL PVMFW_GUEST FILES..."
    local folder=$1 files name
    mkdir -- "$folder"
    mkdir -p "$folder"/root/{dev,proc,sys,run,srv,usr/{bin,sbin,lib}}
    ln -s usr/{bin,sbin,lib} "$folder/root"
    ln -s "$(realpath -e "$2")" "$folder/linux"
    for files in "${@:4}"; do
        tar -C "$files" -c --exclude ./usr/share . | tar -C "$folder/root" -x --keep-directory-symlink
    done
    install "$3" "$folder/root/usr/bin/pvmfw-guest"
    cd -- "$folder"
    for name in awk blockdev cat dd head mount poweroff sed seq sh sha256sum sync tar tee tr wc xxd; do
        ln -sf busybox "root/usr/bin/$name"
    done
}

step() {
    printf '\n# %s\n' "$*"
}

# Prints a command and runs it. Its output is also kept in the file `said`.
show() {
    echo "\$ ${*//$ID/\$ID}"
    "$@" 2>&1 </dev/null | tee said
}

tool() {
    show pvmfw-tool "$@"
}

# saw TEXT: fails unless the last command printed TEXT.
saw() {
    grep -qF -- "$1" said || die "this step should have ended in: $1"
}
