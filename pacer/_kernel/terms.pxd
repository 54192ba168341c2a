# Gives an account its budgets and steps, at the start or in mid-flight.

from libc.math cimport INFINITY

from pacer._kernel.account cimport Account, Pacer, RunState, in_flight, pass_time, recount_held
from pacer._kernel.clock cimport progress_at
from pacer._kernel.ledger cimport Ledger, from_ticks, scale_to_fit, tick_scale, ticks_within
from pacer._kernel.rules cimport Learner, greater, project, reshade


cdef struct Terms:
    bint capped
    double budget
    double daily_budget
    double target_spend
    double step_size
    double max_multiplier
    double horizon


cdef inline void set_steps(Pacer* pacer, const Terms* terms) noexcept nogil:
    cdef Learner* learner = &pacer.learner
    learner.target_spend, learner.step_size = terms.target_spend, terms.step_size
    learner.max_multiplier = terms.max_multiplier
    learner.multiplier = project(learner, learner.multiplier)
    reshade(pacer.rule, learner)


cdef inline void set_budgets(Account* account, const Terms* terms) noexcept nogil:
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


cdef inline void coarsen(Account* account) noexcept nogil:
    """Make ticks ten times larger. Spend rounds up, so none is lost."""
    cdef Py_ssize_t index
    account.pacer.ledger.ticks_per_unit /= 10.0
    account.pacer.ledger.spent_ticks = (account.pacer.ledger.spent_ticks + 9) // 10
    account.today.spent_ticks = (account.today.spent_ticks + 9) // 10
    for index in range(account.past_day_count):
        account.past_days[index].spent_ticks = (account.past_days[index].spent_ticks + 9) // 10
        account.past_days[index].budget_ticks = (account.past_days[index].budget_ticks + 9) // 10


cdef inline void replan(Account* account, double now) noexcept nogil:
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
