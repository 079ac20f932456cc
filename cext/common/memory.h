/* Zeroed memory that starts on a cache line. */
#ifndef MK_MEMORY_H
#define MK_MEMORY_H

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define CACHE_LINE 64

/* Returns null on failure. Otherwise `*block` is what to free. */
static void *allocate_zeros(size_t bytes, void **block) {
#ifdef MK_CHECKED /* without slack on either side, so that AddressSanitizer sees an overrun of one element */
    return posix_memalign(block, CACHE_LINE, bytes) ? NULL : memset(*block, 0, bytes);
#else /* calloc leaves the pages of a large table untouched until they are used */
    *block = calloc(bytes + CACHE_LINE, 1);
    return *block ? (void *)(((uintptr_t)*block + CACHE_LINE - 1) & ~(uintptr_t)(CACHE_LINE - 1)) : NULL;
#endif
}

#endif
