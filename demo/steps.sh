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
    mkdir -p "$folder"/root/{dev,etc,proc,sys,run,srv,usr/{bin,sbin,lib}}
    ln -s usr/{bin,sbin,lib} "$folder/root"
    ln -s "$(realpath -e "$2")" "$folder/linux"
    for files in "${@:4}"; do
        tar -C "$files" -c --exclude ./usr/share . | tar -C "$folder/root" -x --keep-directory-symlink
    done
    install "$3" "$folder/root/usr/bin/pvmfw-guest"
    cd -- "$folder"
    for name in awk blockdev cat dd head httpd ip ls mkdir mke2fs mkfifo mount poweroff sed seq sh \
        sha256sum sleep sync tar tee tr umount wc xxd; do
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

# refused TEXT ARGUMENTS...: runs the tool, which must fail and print TEXT.
refused() {
    if tool "${@:2}"; then die "this step should have failed"; fi
    saw "$1"
}

# release FILE NAME ROLLBACK_INDEX [FLAG]: makes the root disk FILE.root, and signs FILE.signed.
# The variable `key`, if it is set, replaces the usual signing key.
release() {
    local kernel=(linux/boot/vmlinuz-*)
    [[ -f ${kernel[0]} ]] || kernel=(linux/Image)
    # The page is padded, so that it gets a block of its own on any file system.
    printf 'the front page of release %s\n%4096s' "$3" '' >root/srv/front
    mke2fs -qF -t ext4 -b 4096 -O ^has_journal -d root "$1.root" 48M >/dev/null
    tool sign --key "${key:-key.pem}" --kernel "${kernel[@]}" --initrd initrd.img \
        --cmdline "quiet nohibernate systemd.gpt_auto=0" \
        --rootfs "$1.root" --out-rootfs "$1.root" \
        --updatable --name "$2" --rollback-index "$3" "${@:4}" -o "$1.signed"
}
