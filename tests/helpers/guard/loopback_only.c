/* Preloaded into the subprocesses of a test on Linux, for what Python cannot see: Java, gRPC, a browser. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <dlfcn.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

static int is_own(const unsigned char *v4) { return v4[0] == 127 || !(v4[0] | v4[1] | v4[2] | v4[3]); }

int connect(int fd, const struct sockaddr *to, socklen_t length) {
    const void *outside = NULL;
    if (to && to->sa_family == AF_INET) {
        const struct in_addr *v4 = &((const struct sockaddr_in *)to)->sin_addr;
        if (!is_own((const unsigned char *)v4)) outside = v4;
    } else if (to && to->sa_family == AF_INET6) {
        const struct in6_addr *v6 = &((const struct sockaddr_in6 *)to)->sin6_addr;
        int own = IN6_IS_ADDR_V4MAPPED(v6) ? is_own(v6->s6_addr + 12)
                                           : IN6_IS_ADDR_LOOPBACK(v6) || IN6_IS_ADDR_UNSPECIFIED(v6);
        if (!own) outside = v6;
    }
    const char *path = getenv("LOOPBACK_GUARD_LOG");
    if (!outside || !path)
        return ((int (*)(int, const struct sockaddr *, socklen_t))dlsym(RTLD_NEXT, "connect"))(fd, to, length);

    /* Programs connect a datagram socket just to ask for a route. That is refused too, but fails no test. */
    int type = SOCK_STREAM;
    socklen_t size = sizeof type;
    getsockopt(fd, SOL_SOCKET, SO_TYPE, &type, &size);
    FILE *log = type == SOCK_STREAM ? fopen(path, "a") : NULL;
    if (log) {
        char name[INET6_ADDRSTRLEN];
        fprintf(log, "%s\n", inet_ntop(to->sa_family, outside, name, sizeof name));
        fclose(log);
    }
    errno = ENETUNREACH;
    return -1;
}
