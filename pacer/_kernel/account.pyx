"""Sets an account up from a config, and changes its terms in mid-flight."""

cimport cython
from libc.math cimport sqrt
from libc.stdlib cimport free
from libc.string cimport memset

from pacer._kernel.clock cimport ROUNDS
from pacer._kernel.ledger cimport open_ledger, scale_to_fit, tick_scale, ticks_within
from pacer._kernel.rules cimport ADAM, ADAPTIVE, MU, OFTRL, OGD, OMD, PID, SGD, THROTTLE, Gains, project, toss

from weakref import WeakValueDictionary

from pacer.flight import timetable

cdef dict RULES = {
    "sgd": SGD, "ogd": OGD, "omd": OMD, "oftrl": OFTRL, "adam": ADAM, "mu": MU,
    "pid": PID, "throttle": THROTTLE, "adaptive": ADAPTIVE,
}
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
        cdef const double[::1] times = self.arrays.times, progress = self.arrays.progress
        cdef const double[::1] starts = self.arrays.period_starts
        self.table = Timetable(&times[0], &progress[0], &starts[0], times.shape[0], starts.shape[0] - 1)


cdef struct Terms:
    bint capped
    double budget
    double daily_budget
    double target_spend
    double step_size
    double max_multiplier
    double horizon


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


cdef void set_steps(Pacer* pacer, const Terms* terms) noexcept nogil:
    cdef Learner* learner = &pacer.learner
    learner.target_spend, learner.step_size = terms.target_spend, terms.step_size
    learner.max_multiplier = terms.max_multiplier
    learner.multiplier = project(learner, learner.multiplier)
    reshade(pacer.rule, learner)


cdef int configure(Pacer* pacer, object config) except -1:
    cdef Terms terms = terms_of(config)
    cdef Learner* learner = &pacer.learner
    cdef double rounds = terms.horizon or ROUNDS
    memset(pacer, 0, sizeof(Pacer))
    pacer.rule = RULES[config.algorithm]
    open_ledger(&pacer.ledger, terms.daily_budget or terms.budget)
    pacer.limit.ratio = config.effective_return_on_spend or 0.0
    learner.least_shading = greater(pacer.limit.ratio, 1.0)
    learner.multiplier = config.initial_multiplier
    learner.max_value = INFINITY if config.max_value is None else config.max_value
    if pacer.rule == OGD:
        learner.tuning.optimism = config.optimism
    elif pacer.rule == OMD or pacer.rule == OFTRL:
        learner.memory.anchor = learner.multiplier
    elif pacer.rule == PID:
        learner.tuning.pid = Gains(config.integral_gain / rounds, config.derivative_gain, 1.0 / sqrt(rounds))
    elif pacer.rule == THROTTLE:
        learner.memory.coin = (config.seed * 2654435761 % 2**32) / 2**32
        toss(learner)
    elif pacer.rule == ADAPTIVE:
        learner.memory.adaptive.left, learner.memory.adaptive.rounds_left = terms.budget, terms.horizon
        # Its first steps are huge, and would throw a warm start away. So one counts as 1% of the way.
        learner.memory.adaptive.rounds = 0.01 * rounds if learner.multiplier > 0.0 else 0.0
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


cdef void close_account(Account* account) noexcept:
    free(account.holds.slots)
    free(account.holds.billed)
    free(account.past_days)
    memset(account, 0, sizeof(Account))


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


cdef void set_budgets(Account* account, const Terms* terms) noexcept nogil:
    cdef Ledger* ledger = &account.pacer.ledger
    cdef double largest = greater(terms.budget, terms.daily_budget * (1 if terms.capped else account.table.periods))
    if ledger.spent_ticks == 0 and account.counts.bids == 0 and not account.run.tick_pinned:
        ledger.ticks_per_unit = tick_scale(terms.daily_budget or terms.budget)
    while ledger.ticks_per_unit > scale_to_fit(ledger.ticks_per_unit, largest) and not account.run.tick_pinned:
        coarsen(account)
    account.today.ticks_per_unit = ledger.ticks_per_unit
    if not account.leased:
        ledger.budget_ticks = ticks_within(ledger, terms.budget) if terms.capped else 1_000_000_000_000_000_000
        account.today.budget_ticks = ticks_within(ledger, terms.daily_budget)
    recount_held(account)


cdef void coarsen(Account* account) noexcept nogil:
    """Make ticks ten times larger. Spend rounds up, so none is lost."""
    cdef Py_ssize_t index
    account.pacer.ledger.ticks_per_unit /= 10.0
    account.pacer.ledger.spent_ticks = (account.pacer.ledger.spent_ticks + 9) // 10
    account.today.spent_ticks = (account.today.spent_ticks + 9) // 10
    for index in range(account.past_day_count):
        account.past_days[index].spent_ticks = (account.past_days[index].spent_ticks + 9) // 10
        account.past_days[index].budget_ticks = (account.past_days[index].budget_ticks + 9) // 10


cdef void recount_held(Account* account) noexcept nogil:
    cdef int64_t id
    account.pacer.ledger.held_ticks = account.today.held_ticks = 0
    for id in range(account.holds.oldest, account.holds.next_id):
        add_held(account, id, held_for(account, slot_of(&account.holds, id).price))
    refresh_account(account)


cdef void replan(Account* account, double now) noexcept nogil:
    """Start the plan anew from here, and learn nothing from the round that was interrupted."""
    cdef RunState* run = &account.run
    if account.timed:
        now = pass_time(account, now)
        account.rounds.restart, account.rounds.next_round = True, -INFINITY
        in_flight(account, now, now)
        account.rounds.restart, account.rounds.next_round = True, -INFINITY
        run.plan_progress = progress_at(&account.table, now)
    else:
        run.plan_progress = account.counts.auctions
    run.plan_spent = from_ticks(&account.pacer.ledger, account.today.spent_ticks)
