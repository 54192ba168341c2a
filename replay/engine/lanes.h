/* What `_lanes.pyx` needs and Cython cannot say: a processor for each function, and a loop that is sure to unroll. */
#ifndef PACER_LANES_H
#define PACER_LANES_H

#include <stddef.h>

#include "rank.h"

#define PACER_LANE_STRIDE (PACER_MAX_LANES + 8) /* not a power of two: fields would share cache sets */
#define PACER_LEARNER_FIELDS (sizeof(struct pacer_learner) / sizeof(double))
#define PACER_STATE_FIELDS (offsetof(struct pacer_learner, max_value) / sizeof(double))

PACER_FLATTEN static Py_ssize_t lanes_portable(void *, Py_ssize_t, Py_ssize_t);
PACER_FLATTEN PACER_AVX2 static Py_ssize_t lanes_avx2(void *, Py_ssize_t, Py_ssize_t);
PACER_FLATTEN PACER_AVX512 static Py_ssize_t lanes_avx512(void *, Py_ssize_t, Py_ssize_t);
PACER_FLATTEN static void lose_portable(void *, Py_ssize_t, int);
PACER_FLATTEN PACER_AVX2 static void lose_avx2(void *, Py_ssize_t, int);
PACER_FLATTEN PACER_AVX512 static void lose_avx512(void *, Py_ssize_t, int);

/* Calls `call` for each of the `count` rules, up to 32, as a constant: only then is each one's loop vectorised. */
#define PACER_ONE_RULE(rule, call, lanes, width, rules, count) \
    if ((rule) > 0 && (rule) < (count)) call(lanes, width, rules, rule);
#define PACER_FOUR_RULES(first, ...) \
    PACER_EXPAND(PACER_ONE_RULE(first, __VA_ARGS__)) PACER_EXPAND(PACER_ONE_RULE(first + 1, __VA_ARGS__)) \
    PACER_EXPAND(PACER_ONE_RULE(first + 2, __VA_ARGS__)) PACER_EXPAND(PACER_ONE_RULE(first + 3, __VA_ARGS__))
#define PACER_SIXTEEN_RULES(first, ...) \
    PACER_FOUR_RULES(first, __VA_ARGS__) PACER_FOUR_RULES(first + 4, __VA_ARGS__) \
    PACER_FOUR_RULES(first + 8, __VA_ARGS__) PACER_FOUR_RULES(first + 12, __VA_ARGS__)
#define PACER_EACH_RULE(...) do { PACER_SIXTEEN_RULES(0, __VA_ARGS__) PACER_SIXTEEN_RULES(16, __VA_ARGS__) } while (0)
#define PACER_EXPAND(call) call /* or MSVC passes __VA_ARGS__ on as one argument */

#endif
