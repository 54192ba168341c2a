/* Turns one cache line from each of eight campaigns into eight vectors, one for each field, and back.
 * It is for AVX2 alone: this work waits on latency, and wider vectors were no faster. */
#ifndef PACER_GATHERED_H
#define PACER_GATHERED_H

#include "rank.h"

#if defined(__GNUC__) && defined(__x86_64__)

PACER_AVX2 static inline void transpose_avx2(__m256d *v) {
    __m256d pairs[4] = {_mm256_unpacklo_pd(v[0], v[1]), _mm256_unpackhi_pd(v[0], v[1]),
                        _mm256_unpacklo_pd(v[2], v[3]), _mm256_unpackhi_pd(v[2], v[3])};
    for (int i = 0; i < 2; i++) {
        v[i] = _mm256_permute2f128_pd(pairs[i], pairs[i + 2], 0x20);
        v[i + 2] = _mm256_permute2f128_pd(pairs[i], pairs[i + 2], 0x31);
    }
}

PACER_AVX2 static inline void gather_avx2(double *const *lines, int offset, double *fields) {
    __m256d v[4];
    for (int lane = 0; lane < 8; lane += 4)
        for (int field = 0; field < 8; field += 4) {
            for (int i = 0; i < 4; i++) v[i] = _mm256_loadu_pd(lines[lane + i] + offset + field);
            transpose_avx2(v);
            for (int i = 0; i < 4; i++) _mm256_storeu_pd(fields + 8 * (field + i) + lane, v[i]);
        }
}

PACER_AVX2 static inline void scatter_avx2(double *const *lines, const double *fields) {
    __m256d v[4];
    for (int lane = 0; lane < 8; lane += 4)
        for (int field = 0; field < 8; field += 4) {
            for (int i = 0; i < 4; i++) v[i] = _mm256_loadu_pd(fields + 8 * (field + i) + lane);
            transpose_avx2(v);
            for (int i = 0; i < 4; i++) _mm256_storeu_pd(lines[lane + i] + field, v[i]);
        }
}

/* As `rank_portable`, for the two highest of eight bids. */
PACER_AVX2 static inline void rank_eight_avx2(const double *bids, double *top, int32_t *rows) {
    __m256d low = _mm256_loadu_pd(bids), high = _mm256_loadu_pd(bids + 4);
    __m256d first = _mm256_max_pd(low, high), second = _mm256_min_pd(low, high);
    for (int turn = 0; turn < 2; turn++) {
        __m256d other = turn ? _mm256_permute_pd(first, 5) : _mm256_permute2f128_pd(first, first, 1);
        __m256d runner = turn ? _mm256_permute_pd(second, 5) : _mm256_permute2f128_pd(second, second, 1);
        second = _mm256_max_pd(_mm256_max_pd(second, runner), _mm256_min_pd(first, other));
        first = _mm256_max_pd(first, other);
    }
    unsigned taken = 0;
    for (int place = 0; place < 2; place++) {
        __m256d bid = place ? second : first;
        unsigned equal = (unsigned)(_mm256_movemask_pd(_mm256_cmp_pd(low, bid, _CMP_EQ_OQ)) |
                                    _mm256_movemask_pd(_mm256_cmp_pd(high, bid, _CMP_EQ_OQ)) << 4);
        top[place] = _mm256_cvtsd_f64(bid);
        rows[place] = __builtin_ctz((equal & ~taken) | 0x80);
        taken = 1u << rows[place];
    }
}

#else /* where no path but the portable one is ever taken */
#define rank_eight_avx2(bids, top, rows) ((void)0)
#define gather_avx2(lines, offset, fields) ((void)0)
#define scatter_avx2(lines, fields) ((void)0)
#endif

#endif
