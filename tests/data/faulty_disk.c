/* Preloaded, it fails the locks or the writes of files named cache.db*, with the error number in LOCKS or WRITES. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static int fails(const char *variable, int file) {
    char link[64], path[4096] = {0};
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    if (!getenv(variable) || readlink(link, path, sizeof path - 1) < 0 || !strstr(path, "/cache.db")) return 0;
    errno = atoi(getenv(variable));
    return 1;
}

#define CONTROL(name)                                                               \
    int name(int file, int command, ...) {                                          \
        va_list rest;                                                               \
        va_start(rest, command);                                                    \
        void *argument = va_arg(rest, void *);                                      \
        va_end(rest);                                                               \
        if ((command == F_SETLK || command == F_GETLK) && fails("LOCKS", file))     \
            return -1;                                                              \
        int (*own)(int, int, ...) = dlsym(RTLD_NEXT, #name);                        \
        return own(file, command, argument);                                        \
    }
CONTROL(fcntl)
CONTROL(fcntl64)

ssize_t write(int file, const void *data, size_t size) {
    ssize_t (*own)(int, const void *, size_t) = dlsym(RTLD_NEXT, "write");
    return fails("WRITES", file) ? -1 : own(file, data, size);
}

ssize_t pwrite64(int file, const void *data, size_t size, off64_t offset) {
    ssize_t (*own)(int, const void *, size_t, off64_t) = dlsym(RTLD_NEXT, "pwrite64");
    return fails("WRITES", file) ? -1 : own(file, data, size, offset);
}
