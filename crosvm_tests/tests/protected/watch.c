// A disk that looks at each buffer before it fills it. It is preloaded into QEMU.
//
// What the buffers of a file `watched-NAME` held is appended to `watched-NAME.seen`. If NAME is
// `flaky`, then behind the first MiB long reads fail or end in a wrong byte, by turns.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

ssize_t preadv64(int file, const struct iovec *buffers, int count, off64_t at) {
    static _Atomic unsigned turn;
    char link[32], path[PATH_MAX + sizeof ".seen"] = "";
    sprintf(link, "/proc/self/fd/%d", file);
    if (readlink(link, path, PATH_MAX) < 0) abort();
    if (strstr(path, "/watched-")) {
        int seen = open(strcat(path, ".seen"), O_WRONLY | O_APPEND | O_CREAT, 0600);
        if (writev(seen, buffers, count) < 0) abort();
        close(seen);
    }

    __typeof__(preadv64) *real = dlsym(RTLD_NEXT, "preadv64");
    ssize_t size = real(file, buffers, count, at);
    if (!strstr(path, "/watched-flaky") || size < 32768 || at < 1 << 20) return size;
    if (turn++ % 2) {
        errno = EIO;
        return -1;
    }
    ((char *)buffers[count - 1].iov_base)[buffers[count - 1].iov_len - 1] ^= 1;
    return size;
}

ssize_t pread64(int file, void *buffer, size_t size, off64_t at) {
    return preadv64(file, &(struct iovec){buffer, size}, 1, at);
}
