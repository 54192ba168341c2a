/* What two threads need to take turns at short tasks, without waiting for the system to wake them. */
#ifndef PACER_TURNS_H
#define PACER_TURNS_H

#include <stdint.h>

#if defined(__GNUC__) && !defined(_WIN32)
#include <sched.h>

#define PACER_HAS_TURNS 1
#define pacer_read_turn(turn) __atomic_load_n(turn, __ATOMIC_ACQUIRE)
#define pacer_write_turn(turn, next) __atomic_store_n(turn, next, __ATOMIC_RELEASE)
#define pacer_claim_turn(turn, open) __sync_bool_compare_and_swap(turn, open, (open) + 1)
#define pacer_give_way() ((void)sched_yield())
#else
/* Elsewhere one thread takes every turn. */
#define PACER_HAS_TURNS 0
#define pacer_read_turn(turn) (*(turn))
#define pacer_write_turn(turn, next) ((void)(*(turn) = (next)))
#define pacer_claim_turn(turn, open) (++*(turn))
#define pacer_give_way() ((void)0)
#endif

#endif
