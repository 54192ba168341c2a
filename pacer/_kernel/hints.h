/* Hints about memory and branches. They change no result, and do nothing where the platform lacks them. */
#ifndef PACER_HINTS_H
#define PACER_HINTS_H

#include <stddef.h>
#include <stdint.h>

#if defined(__GNUC__)
/* Without the empty statement, GCC takes a function that only fetches for one that does nothing, and drops its calls. */
#define pacer_prefetch(base, bytes) \
    do { __builtin_prefetch((const void *)((uintptr_t)(base) + (bytes))); __asm__ volatile(""); } while (0)
#define pacer_rarely(condition) __builtin_expect(!!(condition), 0)
#else
#define pacer_prefetch(base, bytes) ((void)0)
#define pacer_rarely(condition) (condition)
#endif

#if defined(__linux__)
#include <sys/mman.h>
#endif

/* Random reads of a large table spend most of their time finding pages, unless the pages are huge. */
static inline void pacer_prefer_huge_pages(void *memory, size_t bytes) {
#if defined(MADV_HUGEPAGE)
    size_t into_page = (uintptr_t)memory & 4095;
    if (bytes >= (size_t)2 << 20) madvise((char *)memory - into_page, bytes + into_page, MADV_HUGEPAGE);
#endif
}

#endif
