"""Sets an account up from a config, and changes its terms in mid-flight."""

cimport cython
from libc.math cimport INFINITY
from libc.string cimport memset

from pacer._kernel.account cimport unspent_ticks
from pacer._kernel.clock cimport ROUNDS, Timetable
from pacer._kernel.ledger cimport from_ticks, open_ledger
from pacer._kernel.rules cimport ADAPTIVE, MOST_SETTINGS, RULE_COUNT, Learner, Rule, greater, start
from pacer._kernel.terms cimport Terms, replan, set_budgets, set_steps

from weakref import WeakValueDictionary

from pacer.flight import timetable
from pacer.rules import RULES

cdef dict RULE_NUMBERS = dict(zip(RULES, range(1, RULE_COUNT), strict=True))
cdef object SCHEDULES = WeakValueDictionary()


@cython.final
cdef class Schedule:
    """Owns a timetable's memory. Agents on equal flights share one."""

    cdef Timetable table
    cdef object arrays
    cdef readonly object flight
    cdef object __weakref__

    def __cinit__(self, flight, bint daily):
        self.flight, self.arrays = flight, timetable(flight, daily)
        self.table = Timetable(
            first_of(self.arrays.times), first_of(self.arrays.progress), first_of(self.arrays.period_starts),
            len(self.arrays.times), len(self.arrays.period_starts) - 1,
        )


cdef const double* first_of(object array) except NULL:
    return <const double*><size_t>array.buffer_info()[0]


cdef Terms terms_of(object config) except *:
    return Terms(
        config.budget is not None,
        config.budget or 0.0,
        config.daily_budget or 0.0,
        config.target_spend,
        config.effective_step_size,
        min(config.effective_max_multiplier, 1e150),
        config.horizon or 0.0,
    )


cdef Schedule schedule_of(object config):
    if config.flight is None:
        return None
    key = (config.flight, config.daily_budget is not None)
    return SCHEDULES.get(key) or SCHEDULES.setdefault(key, Schedule(*key))


cdef int configure(Pacer* pacer, object config) except -1:
    cdef Terms terms = terms_of(config)
    cdef Learner* learner = &pacer.learner
    cdef double[MOST_SETTINGS] own
    memset(pacer, 0, sizeof(Pacer))
    pacer.rule = <Rule><int>RULE_NUMBERS[config.algorithm]
    open_ledger(&pacer.ledger, terms.daily_budget or terms.budget)
    pacer.limit.ratio = config.effective_return_on_spend or 0.0
    learner.least_shading = greater(pacer.limit.ratio, 1.0)
    learner.multiplier = config.initial_multiplier
    learner.max_value = INFINITY if config.max_value is None else config.max_value
    for index, name in enumerate(RULES[config.algorithm].settings[:MOST_SETTINGS]):
        own[<int>index] = getattr(config, name)
    start(pacer.rule, learner, own, terms.budget, terms.horizon, terms.horizon or ROUNDS)
    set_steps(pacer, &terms)
    return 0


cdef object open_account(Account* account, object config):
    """Set up a zeroed account. The caller keeps the result alive for as long as the account."""
    cdef Schedule schedule = schedule_of(config)
    cdef Terms terms = terms_of(config)
    configure(&account.pacer, config)
    account.step_scale = config.step_scale if config.step_size is None else 0.0
    account.hold_seconds, account.hold_fraction = config.hold_seconds, config.hold_fraction
    account.memory_seconds = config.memory_seconds
    account.daily = config.daily_budget is not None
    account.holds.next_id = account.holds.oldest = 1
    account.run.clock = account.holds.marked_time = account.rounds.next_round = -INFINITY
    account.rounds.restart = True
    if schedule is not None:
        account.timed, account.table = True, schedule.table
    set_budgets(account, &terms)
    return schedule


cdef object amend(Account* account, object config, double now):
    """Take on a config that differs only in its budgets or its flight's end. Keep the result alive, as above."""
    cdef Schedule schedule = schedule_of(config)
    cdef Terms terms = terms_of(config)
    replan(account, now)  # a day that has ended closes on its old budget
    if schedule is not None:
        account.table = schedule.table
    set_budgets(account, &terms)
    set_steps(&account.pacer, &terms)
    replan(account, now)
    cdef Learner* learner = &account.pacer.learner
    cdef double left = from_ticks(&account.pacer.ledger, max(unspent_ticks(account), 1))
    cdef double auctions_left = terms.horizon - account.counts.auctions
    if auctions_left > 0.0:
        learner.target_spend = left / auctions_left
    if account.pacer.rule == ADAPTIVE and not account.timed:
        learner.memory.adaptive.left = left + account.run.unlearned
        learner.memory.adaptive.rounds_left = auctions_left + account.run.round_open
    return schedule
