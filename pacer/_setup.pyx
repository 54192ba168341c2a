"""Sets an account up from a config, and changes its terms in mid-flight."""

cimport cython
from libc.math cimport INFINITY
from libc.stdlib cimport calloc
from libc.string cimport memset

from pacer._kernel.calendar cimport Timetable
from pacer._kernel.campaign cimport unspent_ticks
from pacer._kernel.forecast cimport ROUNDS, Forecast
from pacer._kernel.ledger cimport from_ticks, open_ledger
from pacer._kernel.rules cimport ADAPTIVE, MOST_SETTINGS, RULE_COUNT, Learner, Rule, greater, start
from pacer._kernel.terms cimport Terms, catch_up_days, replan, set_budgets, set_steps

from weakref import WeakValueDictionary

from pacer._calendar import calendar_of, period_count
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
        calendar = calendar_of(flight)
        self.flight, self.arrays = flight, (calendar.changes, calendar.offsets, calendar.sums)
        self.table = Timetable(
            calendar.start, calendar.end, calendar.first_day, period_count(flight) - 1 if daily else 0,
            first_of(calendar.changes), first_of(calendar.offsets), first_of(calendar.sums),
            len(calendar.changes), flight.end is None, flight.traffic == "learn",
        )


cdef const double* first_of(object array) except? NULL:
    cdef size_t address = 0 if array is None else array.buffer_info()[0]
    return <const double*>address


cdef Terms terms_of(object config) except *:
    day_limit = config.daily_cap if config.daily_budget is None else config.daily_budget
    return Terms(
        INFINITY if config.budget is None else config.budget,
        INFINITY if day_limit is None else day_limit,
        config.target_spend,
        config.effective_step_size,
        min(config.effective_max_multiplier, 1e150),
        config.horizon or 0.0,
    )


cdef Schedule schedule_of(object config):
    if config.flight is None:
        return None
    key = (config.flight, config.daily_budget is not None or config.daily_cap is not None)
    return SCHEDULES.get(key) or SCHEDULES.setdefault(key, Schedule(*key))


cdef int configure(Pacer* pacer, object config) except -1:
    cdef Terms terms = terms_of(config)
    cdef Learner* learner = &pacer.learner
    cdef double[MOST_SETTINGS] own
    memset(pacer, 0, sizeof(Pacer))
    pacer.rule = <Rule><int>RULE_NUMBERS[config.algorithm]
    open_ledger(&pacer.ledger, config.daily_budget or config.budget or 0.0)
    pacer.limit.ratio = config.effective_return_on_spend or 0.0
    learner.least_shading = greater(pacer.limit.ratio, 1.0)
    learner.multiplier = config.initial_multiplier
    learner.max_value = INFINITY if config.max_value is None else config.max_value
    for index, name in enumerate(RULES[config.algorithm].settings[:MOST_SETTINGS]):
        own[<int>index] = getattr(config, name)
    start(pacer.rule, learner, own, config.budget or 0.0, terms.horizon, terms.horizon or ROUNDS)
    set_steps(pacer, &terms)
    return 0


cdef object open_account(Account* account, object config):
    """Set up a zeroed account. The caller keeps the result alive for as long as the account."""
    cdef Schedule schedule = schedule_of(config)
    cdef Terms terms = terms_of(config)
    configure(&account.pacer, config)
    account.step_scale = config.step_scale if config.step_size is None else 0.0
    account.automatic_holds, account.stops_unbilled = config.hold_fraction == "auto", config.stop_without_bills
    account.hold_seconds = config.hold_seconds
    account.hold_fraction = 0.0 if account.automatic_holds else config.hold_fraction
    account.memory_seconds = config.memory_seconds
    account.daily, account.spread = terms.day_limit < INFINITY, config.daily_budget is None
    account.holds.next_id = account.holds.oldest = account.run.unbilled_id = 1
    account.run.clock = account.holds.marked_time = account.round.end = -INFINITY
    account.round.most_holds, account.round.most_prices = 1 << 62, INFINITY
    account.round.most_value = account.round.most_bid = INFINITY
    if schedule is not None:
        account.forecast = <Forecast*>calloc(1, sizeof(Forecast))
        if account.forecast == NULL:
            raise MemoryError()
        account.timed, account.table = True, schedule.table
    set_budgets(account, &terms)
    return schedule


cdef object amend(Account* account, object config, double now):
    """Take on a config that differs only in its budgets or its flight's end. Keep the result alive, as above."""
    cdef Schedule schedule = schedule_of(config)
    cdef Terms terms = terms_of(config)
    catch_up_days(account, now)  # a day that has ended closes on its old budget
    if schedule is not None:
        account.table = schedule.table
    set_budgets(account, &terms)
    set_steps(&account.pacer, &terms)
    catch_up_days(account, now)
    replan(account)
    cdef Learner* learner = &account.pacer.learner
    cdef double left = from_ticks(&account.pacer.ledger, max(unspent_ticks(account), 1))
    cdef double auctions_left = terms.horizon - account.counts.auctions
    if auctions_left > 0.0:
        learner.target_spend = left / auctions_left
    if account.pacer.rule == ADAPTIVE and not account.timed:
        learner.memory.adaptive.left = left + account.run.unlearned
        learner.memory.adaptive.rounds_left = auctions_left + account.run.round_open
    return schedule
