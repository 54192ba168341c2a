/* What the vector loops need and Cython cannot say: a processor for each function, and a loop that is sure to unroll. */
#ifndef PACER_VECTORS_H
#define PACER_VECTORS_H

#include <stddef.h>

#include "rank.h"

#define PACER_LANE_STRIDE (PACER_MAX_LANES + 8) /* not a power of two: fields would share cache sets */
#define PACER_LEARNER_FIELDS (sizeof(struct pacer_learner) / sizeof(double))
#define PACER_STATE_FIELDS (offsetof(struct pacer_learner, max_value) / sizeof(double))

/* Declares the three copies of a function, NAME_portable, NAME_avx2 and NAME_avx512. */
#define PACER_ON_EACH_PATH(RESULT, NAME, ...) \
    PACER_FLATTEN static RESULT NAME##_portable(__VA_ARGS__); \
    PACER_FLATTEN PACER_AVX2 static RESULT NAME##_avx2(__VA_ARGS__); \
    PACER_FLATTEN PACER_AVX512 static RESULT NAME##_avx512(__VA_ARGS__);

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
