/* Preloaded into a daemon, this stands between it and the disk.
 * SYNCED names a folder that gets a copy of each state file as it is synced: all that a power cut would leave.
 * While the file FAULT exists, writes fail with ENOSPC if it begins with w, and syncs with EIO if with s. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sendfile.h>
#include <unistd.h>

static int failing(char kind) {
    char found = 0;
    int file = getenv("FAULT") ? open(getenv("FAULT"), O_RDONLY) : -1;
    if (file >= 0 && read(file, &found, 1) >= 0) close(file);
    return found == kind;
}

ssize_t pwrite64(int file, const void *data, size_t size, off64_t offset) {
    if (failing('w')) return errno = ENOSPC, -1;
    return ((ssize_t (*)(int, const void *, size_t, off64_t))dlsym(RTLD_NEXT, "pwrite64"))(file, data, size, offset);
}

int fsync(int file) {
    char link[64], path[4096] = {0}, draft[4200], copy[4200];
    if (failing('s')) return errno = EIO, -1;
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    if (getenv("SYNCED") && readlink(link, path, sizeof path - 1) > 0 && strstr(path, "state.sqlite3") && !strstr(path, "-journal")) {
        snprintf(draft, sizeof draft, "%s/draft", getenv("SYNCED"));
        snprintf(copy, sizeof copy, "%s%s", getenv("SYNCED"), strrchr(path, '/'));
        int target = open(draft, O_WRONLY | O_CREAT | O_TRUNC, 0600);
        for (off_t at = 0; sendfile(target, file, &at, 1 << 24) > 0;) {}
        close(target);
        rename(draft, copy);
    }
    return 0;
}

int fdatasync(int file) { return fsync(file); }
