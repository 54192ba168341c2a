/* Finds the highest bids of one auction, with one implementation for each vector path.
 *
 * Contract, the same for all: `bids` holds `count` bids, none negative or NaN. `top` and `rows` receive the
 * `depth` highest in falling order, with their positions; a tie goes to the earlier position. Where `top` is
 * 0 nobody bid, and the position means nothing. The vector versions read `bids` in whole blocks of 8, which
 * the caller pads with zeros.
 */
#ifndef PACER_RANK_H
#define PACER_RANK_H

#include <stdint.h>
#include <string.h>

#define PACER_MAX_DEPTH 17
#define PACER_MAX_LANES 1024

#if defined(__GNUC__)
#define PACER_INLINE static inline __attribute__((always_inline))
#define PACER_FLATTEN __attribute__((flatten, noinline))
#define pacer_prefetch(base, bytes) __builtin_prefetch((const void *)((uintptr_t)(base) + (bytes)))
#else
#define PACER_INLINE static inline
#define PACER_FLATTEN
#define pacer_prefetch(base, bytes)
#endif

PACER_INLINE void rank_portable(const double *bids, int count, int depth, double *top, int32_t *rows) {
    if (depth == 2) {
        /* Which bid leads is unpredictable, so the common case has no branch. Doubles that are not
         * negative sort as their bits do, and integers are what compilers turn into conditional moves. */
        int64_t first = 0, second = 0;
        int32_t first_row = 0, second_row = 0;
        for (int row = 0; row < count; row++) {
            int64_t bid;
            memcpy(&bid, bids + row, sizeof bid);
            int32_t leads = -(int32_t)(bid > first), places = -(int32_t)(bid > second);
            int32_t loser_row = (first_row & leads) | (row & ~leads);
            int64_t loser = bid > first ? first : bid;
            second_row = (loser_row & places) | (second_row & ~places);
            first_row = (row & leads) | (first_row & ~leads);
            second = loser > second ? loser : second;
            first = bid > first ? bid : first;
        }
        memcpy(top, &first, sizeof first);
        memcpy(top + 1, &second, sizeof second);
        rows[0] = first_row;
        rows[1] = second_row;
        return;
    }
    for (int place = 0; place < depth; place++) {
        top[place] = 0.0;
        rows[place] = 0;
    }
    for (int row = 0; row < count; row++) {
        int place = depth - 1;
        if (!(bids[row] > top[place])) continue;
        for (; place > 0 && bids[row] > top[place - 1]; place--) {
            top[place] = top[place - 1];
            rows[place] = rows[place - 1];
        }
        top[place] = bids[row];
        rows[place] = row;
    }
}

#if defined(__GNUC__) && defined(__x86_64__)
#include <immintrin.h>

#define PACER_AVX2 __attribute__((target("avx2,bmi,bmi2")))
#define PACER_AVX512 __attribute__((target("avx2,bmi,bmi2,avx512f,avx512dq,avx512vl,avx512bw")))
#define pacer_has_avx2() (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi2"))
#define pacer_has_avx512()                                                                          \
    (pacer_has_avx2() && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl") && \
     __builtin_cpu_supports("avx512bw"))

PACER_AVX2 static inline __m256d spread_max_avx2(__m256d v) {
    v = _mm256_max_pd(v, _mm256_permute2f128_pd(v, v, 1));
    return _mm256_max_pd(v, _mm256_permute_pd(v, 5));
}

PACER_AVX2 static inline unsigned equal_avx2(__m256d a, __m256d b) {
    return (unsigned)_mm256_movemask_pd(_mm256_cmp_pd(a, b, _CMP_EQ_OQ));
}

PACER_AVX2 static inline __m256d select_avx2(unsigned mask, __m256d unset, __m256d set) {
    __m256i signs = _mm256_sllv_epi64(_mm256_set1_epi64x(mask), _mm256_set_epi64x(60, 61, 62, 63));
    return _mm256_blendv_pd(unset, set, _mm256_castsi256_pd(signs));
}

PACER_AVX512 static inline __m512d spread_max_avx512(__m512d v) {
    v = _mm512_max_pd(v, _mm512_shuffle_f64x2(v, v, 0x4E));
    v = _mm512_max_pd(v, _mm512_shuffle_f64x2(v, v, 0xB1));
    return _mm512_max_pd(v, _mm512_permute_pd(v, 0x55));
}

PACER_AVX512 static inline unsigned equal_avx512(__m512d a, __m512d b) {
    return _mm512_cmp_pd_mask(a, b, _CMP_EQ_OQ);
}

PACER_AVX512 static inline __m512d select_avx512(unsigned mask, __m512d unset, __m512d set) {
    return _mm512_mask_blend_pd((__mmask8)mask, unset, set);
}

/* Each lane keeps its own highest bids in order. The best of the lanes' leaders is then taken off, `depth`
 * times, and found again among the bids by its value. */
#define PACER_DEFINE_RANK(PATH, TARGET, BITS)                                                             \
    TARGET static inline void rank_##PATH(const double *bids, int count, int depth, double *top,          \
                                          int32_t *rows) {                                                \
        enum { WIDTH = BITS / 64 };                                                                       \
        __m##BITS##d best[PACER_MAX_DEPTH];                                                               \
        for (int place = 0; place < depth; place++) best[place] = _mm##BITS##_setzero_pd();               \
        for (int row = 0; row < count; row += WIDTH) {                                                    \
            __m##BITS##d falling = _mm##BITS##_loadu_pd(bids + row);                                      \
            for (int place = 0; place < depth; place++) {                                                 \
                __m##BITS##d kept = _mm##BITS##_max_pd(best[place], falling);                             \
                falling = _mm##BITS##_min_pd(best[place], falling);                                       \
                best[place] = kept;                                                                       \
            }                                                                                             \
        }                                                                                                 \
        for (int place = 0; place < depth; place++) {                                                     \
            __m##BITS##d highest = spread_max_##PATH(best[0]);                                            \
            unsigned holders = equal_##PATH(best[0], highest);                                            \
            for (int next = 1; next < depth - place; next++)                                              \
                best[next - 1] = select_##PATH(holders & -holders, best[next - 1], best[next]);           \
            top[place] = highest[0];                                                                      \
            int after = place > 0 && top[place] == top[place - 1] ? rows[place - 1] + 1 : 0;              \
            uint64_t allowed = ~(uint64_t)0 << (after & 63);                                              \
            rows[place] = 0;                                                                              \
            for (int base = after & ~63; base < count; base += 64, allowed = ~(uint64_t)0) {              \
                uint64_t found = 0;                                                                       \
                int end = count - base < 64 ? count - base : 64;                                          \
                for (int row = 0; row < end; row += WIDTH)                                                \
                    found |= (uint64_t)equal_##PATH(_mm##BITS##_loadu_pd(bids + base + row), highest) << row; \
                if (found & allowed) {                                                                    \
                    rows[place] = base + __builtin_ctzll(found & allowed);                                \
                    break;                                                                                \
                }                                                                                         \
            }                                                                                             \
        }                                                                                                 \
    }

PACER_DEFINE_RANK(avx2, PACER_AVX2, 256)
PACER_DEFINE_RANK(avx512, PACER_AVX512, 512)

#else
#define PACER_AVX2
#define PACER_AVX512
#define pacer_has_avx2() 0
#define pacer_has_avx512() 0
#define rank_avx2 rank_portable
#define rank_avx512 rank_portable
#endif

#endif
