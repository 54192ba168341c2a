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
#else
#define PACER_INLINE static inline
#define PACER_FLATTEN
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

/* The same for depth 2, taking the bids one at a time as they are priced. A key is a bid whose last bits are
 * replaced by its position, so that ranking keys finds positions too. If two of the leading keys differ only
 * in the replaced bits, their order is in doubt and the exact method decides. */
typedef struct {
    double first, second, third; /* keys that are doubles are ranked by one instruction each */
} Podium;

#define PACER_POSITION_BITS (PACER_MAX_LANES - 1)

PACER_INLINE void open_podium(Podium *podium) { podium->first = podium->second = podium->third = -1.0; }

PACER_INLINE double higher_key(double a, double b) { return a > b ? a : b; }

PACER_INLINE double lower_key(double a, double b) { return a < b ? a : b; }

PACER_INLINE int64_t bits_of_key(double key) {
    int64_t bits;
    memcpy(&bits, &key, sizeof bits);
    return bits;
}

PACER_INLINE void enter_podium(Podium *podium, double bid, int64_t position) {
    int64_t bits = (bits_of_key(bid) & ~(int64_t)PACER_POSITION_BITS) | position;
    double key;
    memcpy(&key, &bits, sizeof key);
    podium->third = higher_key(podium->third, lower_key(podium->second, key));
    podium->second = higher_key(podium->second, lower_key(podium->first, key));
    podium->first = higher_key(podium->first, key);
}

PACER_INLINE void close_podium(const Podium *podium, const double *bids, int count, double *top, int32_t *rows) {
    int64_t first = bits_of_key(podium->first), second = bits_of_key(podium->second);
    if (count > PACER_MAX_LANES || second <= PACER_POSITION_BITS || (uint64_t)(first ^ second) <= PACER_POSITION_BITS ||
        (uint64_t)(second ^ bits_of_key(podium->third)) <= PACER_POSITION_BITS) {
        rank_portable(bids, count, 2, top, rows);
        return;
    }
    top[0] = bids[rows[0] = (int32_t)(first & PACER_POSITION_BITS)];
    top[1] = bids[rows[1] = (int32_t)(second & PACER_POSITION_BITS)];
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

PACER_AVX2 static inline __m256d replace_equal_avx2(__m256d a, __m256d b, __m256d kept, __m256d instead) {
    return _mm256_blendv_pd(kept, instead, _mm256_cmp_pd(a, b, _CMP_EQ_OQ));
}

PACER_AVX512 static inline __m512d spread_max_avx512(__m512d v) {
    v = _mm512_max_pd(v, _mm512_shuffle_f64x2(v, v, 0x4E));
    v = _mm512_max_pd(v, _mm512_shuffle_f64x2(v, v, 0xB1));
    return _mm512_max_pd(v, _mm512_permute_pd(v, 0x55));
}

PACER_AVX512 static inline __m512d replace_equal_avx512(__m512d a, __m512d b, __m512d kept, __m512d instead) {
    return _mm512_mask_blend_pd(_mm512_cmp_pd_mask(a, b, _CMP_EQ_OQ), kept, instead);
}

/* Keys as above. Each lane keeps its highest in order, and the best of the lanes' leaders is taken off again
 * and again. */
#define PACER_DEFINE_RANK(PATH, TARGET, BITS, ...)                                                         \
    TARGET static inline void rank_##PATH(const double *bids, int count, int depth, double *top,           \
                                          int32_t *rows) {                                                 \
        const uint64_t low = PACER_POSITION_BITS;                                                          \
        __m##BITS##i positions = {__VA_ARGS__};                                                            \
        __m##BITS##d best[PACER_MAX_DEPTH + 1];                                                            \
        for (int place = 0; place <= depth; place++) best[place] = _mm##BITS##_setzero_pd();               \
        for (int row = 0; row < count; row += BITS / 64, positions += BITS / 64) {                         \
            __m##BITS##i bits = (__m##BITS##i)_mm##BITS##_loadu_pd(bids + row);                            \
            __m##BITS##d falling = (__m##BITS##d)((bits & (long long)~low) | positions);                   \
            for (int place = 0; place <= depth; place++) {                                                 \
                __m##BITS##d kept = _mm##BITS##_max_pd(best[place], falling);                              \
                falling = _mm##BITS##_min_pd(best[place], falling);                                        \
                best[place] = kept;                                                                        \
            }                                                                                              \
        }                                                                                                  \
        uint64_t previous = ~(uint64_t)0;                                                                  \
        for (int place = 0; place <= depth; place++) {                                                     \
            __m##BITS##d leaders = best[0], highest = spread_max_##PATH(leaders);                          \
            for (int next = 1; next <= depth - place; next++)                                              \
                best[next - 1] = replace_equal_##PATH(leaders, highest, best[next - 1], best[next]);       \
            uint64_t key = ((__m##BITS##i)highest)[0];                                                     \
            if (__builtin_expect((key ^ previous) <= low, 0)) {                                            \
                rank_portable(bids, count, depth, top, rows);                                              \
                return;                                                                                    \
            }                                                                                              \
            previous = key;                                                                                \
            if (place < depth) top[place] = bids[rows[place] = (int32_t)(key & low)];                      \
        }                                                                                                  \
    }

PACER_DEFINE_RANK(avx2, PACER_AVX2, 256, 0, 1, 2, 3)
PACER_DEFINE_RANK(avx512, PACER_AVX512, 512, 0, 1, 2, 3, 4, 5, 6, 7)

#else
#define PACER_AVX2
#define PACER_AVX512
#define pacer_has_avx2() 0
#define pacer_has_avx512() 0
#define rank_avx2 rank_portable
#define rank_avx512 rank_portable
#endif

#endif
