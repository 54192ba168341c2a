"""Every change to a live account but a bid or a bill: an edit, a pause, a refund, a new day or a new tick.

The next state is built aside. Each part says how it carries over, the invariants are checked, and only then does
it take the live one's place. So a change is made whole or not at all. None of it runs Python.
"""

from libc.math cimport INFINITY
from libc.stdlib cimport calloc, free, malloc, realloc
from libc.string cimport memcpy, memset

from pacer._kernel.calendar cimport days_sharing, period_at, period_start, progress_at
from pacer._kernel.campaign cimport (
    CHOKED, CUT, Day, blame, clear_unbilled, flight_end, limit_time, money_left, paced_days, paced_ledger, recount_held,
    refresh_account, start_round, unspent,
)
from pacer._kernel.days cimport limit_of_today, number_days_from, open_day, unbook, unbook_up_to
from pacer._kernel.forecast.cohorts cimport distrust_cohorts
from pacer._kernel.forecast.conversions cimport Conversions
from pacer._kernel.forecast.costs cimport take_back_outliers
from pacer._kernel.forecast.delays cimport bills_later_than
from pacer._kernel.forecast.profile cimport forget_hours, forget_profile
from pacer._kernel.forecast.state cimport Cohort, Forecast, Profile, free_forecast
from pacer._kernel.forecast.traffic cimport forget_rate
from pacer._kernel.forecast.tuning cimport FEWEST_BILLS
from pacer._kernel.ledger cimport MOST_TICKS, Ledger, from_ticks, to_ticks
from pacer._kernel.limit cimport (
    ReturnLimit, Worth, change_limit, disregard_time, free_limit, refund_spend, retract_value,
)
from pacer._kernel.rules cimport ADAPTIVE, THROTTLE, Learner, greater, jump, lesser, set_divisor
from pacer._kernel.shading cimport Shader, Tag, free_shader
from pacer._kernel.steady cimport discount, renew_steady
from pacer._kernel.terms cimport set_steps, start_pacer
from pacer._kernel.ticks cimport ROOMY_TICKS, count_budgets, fitting_tick, money_in_use, new_tick, set_tick


cdef Outcome transition(Account* live, const Change* change) noexcept nogil:
    cdef Account next = live[0]
    cdef Outcome outcome = NO_MEMORY
    if copy_parts(&next, live) and carry_over(&next, live, change):
        outcome = CHANGED if is_sound(&next) else UNSOUND
    if outcome == CHANGED:
        free_parts(live, &next)
        live[0] = next
        if change.terms != NULL and live.pacer.shader != NULL:  # which the two states shared
            live.pacer.shader.for_surplus = change.terms.recipe.extras.for_surplus
    else:
        free_parts(&next, live)
    return outcome


cdef bint turn_day(Account* account, double now) noexcept nogil:
    """If `now` is in a later day, close the books and open its own. False if memory has run out."""
    cdef Change change
    cdef int64_t period = period_at(&account.table, now)
    if period <= account.run.period:
        return True
    memset(&change, 0, sizeof(Change))
    change.period = period
    return transition(account, &change) == CHANGED


cdef void make_ticks_fit(Account* account, double bid) noexcept nogil:
    """For an outgrown account, before a bid of up to this. If memory has run out, the bid is cut instead."""
    cdef Change change
    cdef double in_use = money_in_use(account, bid)
    if in_use * account.pacer.ledger.ticks_per_unit > ROOMY_TICKS and not account.run.tick_pinned:
        memset(&change, 0, sizeof(Change))
        change.ticks_per_unit = fitting_tick(account, in_use)
        transition(account, &change)


cdef bint is_sound(const Account* account) noexcept nogil:
    """The invariants. Estimates are no part of them, since none may stop a campaign."""
    cdef const Ledger* ledger = &account.pacer.ledger
    cdef const Learner* learner = &account.pacer.learner
    cdef double days = account.today.spent_ticks
    cdef int64_t index
    for index in range(account.past_day_count):
        days += account.past_days[index].spent_ticks
        if min(account.past_days[index].spent_ticks, account.past_days[index].budget_ticks) < 0:
            return False
    return (
        1e-100 <= ledger.ticks_per_unit <= 1e120 and account.today.ticks_per_unit == ledger.ticks_per_unit
        and 0 <= min(ledger.budget_ticks, account.today.budget_ticks)
        and max(ledger.budget_ticks, account.today.budget_ticks) <= (8 if account.leased else 1.1) * MOST_TICKS
        and 0 <= account.today.spent_ticks <= ledger.spent_ticks <= 8 * MOST_TICKS
        and days <= ledger.spent_ticks * 1.000001 + account.past_day_count  # older releases rounded each day up alone
        and 0 <= account.today.held_ticks <= ledger.held_ticks
        and 0.0 <= learner.multiplier <= learner.max_multiplier <= 1e150 and learner.limit_divisor >= 1.0
    )


# The draft's memory


cdef void* copy_of(const void* source, size_t size, size_t room, bint* copied) noexcept nogil:
    cdef void* copy = malloc(room) if room else NULL
    copied[0] &= copy != NULL or not room
    if copy != NULL and size:
        memcpy(copy, source, size)
    return copy


cdef bint copy_parts(Account* next, const Account* live) noexcept nogil:
    """Those that a change may write to. The holds and the learned bids are shared until the swap."""
    cdef bint copied = True
    cdef size_t size = live.past_day_count * sizeof(Day)
    cdef Forecast* forecast
    next.past_days = <Day*>copy_of(live.past_days, size, size, &copied)
    if live.pacer.limit != NULL:
        next.pacer.limit = <ReturnLimit*>copy_of(live.pacer.limit, sizeof(ReturnLimit), sizeof(ReturnLimit), &copied)
        if next.pacer.limit != NULL:
            size = sizeof(Conversions) * (live.pacer.limit.conversions != NULL)
            next.pacer.limit.conversions = <Conversions*>copy_of(live.pacer.limit.conversions, size, size, &copied)
    if live.forecast != NULL:
        next.forecast = forecast = <Forecast*>copy_of(live.forecast, sizeof(Forecast), sizeof(Forecast), &copied)
        if forecast != NULL:
            size = forecast.cohort_count * sizeof(Cohort)
            forecast.cohorts = <Cohort*>copy_of(forecast.cohorts, size, forecast.cohort_room * sizeof(Cohort), &copied)
            size = sizeof(Profile) * (forecast.traffic.profile != NULL)
            forecast.traffic.profile = <Profile*>copy_of(forecast.traffic.profile, size, size, &copied)
    return copied


cdef void free_parts(Account* loser, const Account* winner) noexcept nogil:
    free(loser.past_days)
    free_limit(loser.pacer.limit)
    free_forecast(loser.forecast)
    if loser.pacer.shader != winner.pacer.shader:
        free_shader(loser.pacer.shader)
    if loser.holds.tags != winner.holds.tags:
        free(loser.holds.tags)


# How each part carries over


cdef bint carry_over(Account* next, const Account* live, const Change* change) noexcept nogil:
    """False if memory has run out. Each step may rely on those before it."""
    if change.terms != NULL:
        take_settings(next, change.terms)
    if not carry_days(next, live, change):
        return False
    carry_ledger(next, live, change)
    if change.terms != NULL:
        if next.flightless != live.flightless:  # a limit counts time from the start, which only one of them has
            drop_limit(&next.pacer)
        if not change.opening:
            carry_rule(next, live, change)
        if not (equip(&next.pacer, &change.terms.recipe.extras, limit_time(next)) and carry_tags(next)):
            return False
    carry_limit(next, change)
    if not carry_forecasts(next, live, change):
        return False
    if change.disregarded.end > change.disregarded.start:
        keep_disregarding(next, change.disregarded)
        disregard(next, change.disregarded)
    carry_plan(next, live, change)
    return True


cdef void take_settings(Account* next, const Terms* terms) noexcept nogil:
    next.budget, next.day_limit = terms.amounts.budget, terms.amounts.day_limit
    next.timed, next.daily, next.renewal = terms.recipe.extras.timed, next.day_limit < INFINITY, terms.renewal
    next.paced_budget, next.pace, next.pacer.max_bid = terms.paced_budget, terms.pace, terms.recipe.max_bid
    next.automatic_holds, next.stops_unbilled = terms.automatic_holds, terms.stops_unbilled
    next.step_scale, next.memory_seconds = terms.step_scale, terms.memory_seconds
    next.hold_seconds, next.hold_fraction = terms.hold_seconds, terms.hold_fraction
    if next.member != NULL:
        next.hold_seconds = next.member.longest_hold or next.hold_seconds
    next.planned, next.flightless = terms.planned, terms.flightless
    next.run.stopped &= terms.stops_unbilled
    next.table = terms.table


cdef bint has_dates(const Account* account) noexcept nogil:
    """Whether money may have been spent on a numbered day. Shared books may not have heard of it yet."""
    if account.leased or account.run.period > 0:
        return True
    if not account.timed:
        return account.run.first_day != 0
    return account.counts.bids > 0 or account.pacer.ledger.spent_ticks > 0 or (
        account.run.tick_pinned and account.run.clock >= account.table.start
    )


cdef bint carry_days(Account* next, const Account* live, const Change* change) noexcept nogil:
    """Spend stays on its date, so the days keep their numbers."""
    cdef int64_t period = change.period
    cdef Day* days
    if change.terms != NULL and next.timed:
        if has_dates(live):
            number_days_from(next, live.run.first_day)
        next.run.first_day = next.table.first_day
        if not live.leased and next.run.clock < next.table.end:
            period = period_at(&next.table, next.run.clock)
    if period > live.run.period:
        days = <Day*>realloc(next.past_days, (next.past_day_count + 1) * sizeof(Day))
        if days == NULL:
            return False
        next.past_days = days
        open_day(next, period, limit_of_today(live))
    return True


cdef void carry_ledger(Account* next, const Account* live, const Change* change) noexcept nogil:
    cdef double ticks_per_unit = change.ticks_per_unit or live.pacer.ledger.ticks_per_unit
    cdef int64_t refund = min(to_ticks(&live.pacer.ledger, change.refund), live.pacer.ledger.spent_ticks)
    if change.passed_on:
        unbook_up_to(next, refund, change.refund_period)
    else:
        unbook(next, refund, change.refund_period)
    if change.opening:
        ticks_per_unit = new_tick(next)
    elif change.terms != NULL and not next.run.tick_pinned:
        ticks_per_unit = fitting_tick(next, money_in_use(next, largest_bid(live)))
    if ticks_per_unit != live.pacer.ledger.ticks_per_unit or change.opening:
        set_tick(next, ticks_per_unit)
    count_budgets(next)
    carry_lease(next, live)
    if change.terms != NULL or ticks_per_unit != live.pacer.ledger.ticks_per_unit:
        recount_held(next)
    refresh_account(next)
    blame(next, CUT * (change.new_plan and unspent(next) < unspent(live)))


cdef double largest_bid(const Account* account) noexcept nogil:
    return greater(account.round.largest_hold, account.round.whole_bid)


cdef void carry_lease(Account* next, const Account* live) noexcept nogil:
    """A worker has none of a new day's money, or of a new daily limit's, until the books give it some."""
    if next.leased and (next.run.period != live.run.period or next.daily != live.daily):
        next.today.budget_ticks = next.today.spent_ticks * next.daily


cdef bint is_new_flight(const Account* next) noexcept nogil:
    return next.timed and next.run.clock < next.table.start


cdef bint was_trial_run(const Account* next, const Account* live) noexcept nogil:
    """A few bills are no guide to a new flight. What they taught is dropped, unless it stands in for holds."""
    cdef const Forecast* forecast = live.forecast
    return (
        is_new_flight(next) and forecast != NULL and forecast.cohort_count and not live.leased
        and bills_later_than(&forecast.delays, -INFINITY) < FEWEST_BILLS
        and not (live.automatic_holds and forecast.pending.all > 0.0)
    )


cdef void carry_rule(Account* next, const Account* live, const Change* change) noexcept nogil:
    """A new rule starts from the multiplier as it is."""
    cdef Pacer fresh
    cdef Learner* learner = &next.pacer.learner
    cdef bint new_rule = change.new_rule or next.timed != live.timed
    start_pacer(&fresh, &change.terms.recipe, &change.terms.amounts)
    cdef bint restarts = (change.new_start and not live.counts.bids) or was_trial_run(next, live)
    cdef double multiplier = fresh.learner.multiplier if restarts else learner.multiplier
    if new_rule:
        learner.memory, next.run.round_open, next.run.unlearned = fresh.learner.memory, False, 0.0
        if fresh.rule == ADAPTIVE:
            learner.memory.adaptive.rounds = live.counts.auctions
    next.pacer.rule, learner.tuning, learner.max_value = fresh.rule, fresh.learner.tuning, fresh.learner.max_value
    set_steps(&next.pacer, &change.terms.amounts)
    if new_rule or multiplier != live.pacer.learner.multiplier:
        jump(next.pacer.rule, learner, multiplier)


cdef void drop_limit(Pacer* pacer) noexcept nogil:
    free_limit(pacer.limit)
    pacer.limit, pacer.learner.limit_divisor = NULL, 1.0


cdef bint equip(Pacer* pacer, const Extras* extras, double time) noexcept nogil:
    """Give it the limit and the learned bids that it is to have, keeping those that it has. Learned bids that it
    loses are the caller's to free."""
    if pacer.limit != NULL and (not extras.ratio or extras.timed != pacer.limit.timed):
        drop_limit(pacer)
    if extras.ratio:
        if pacer.limit == NULL:
            pacer.limit = <ReturnLimit*>calloc(1, sizeof(ReturnLimit))
            if pacer.limit == NULL:
                return False
            pacer.limit.began = pacer.limit.time = time
            pacer.limit.timed, pacer.limit.next_look = extras.timed, 1 << 62
            pacer.limit.worth = Worth(1.0, 1.0, 1.0, 0.0, 0.0, 0.0)
        pacer.limit.action, pacer.limit.budget, pacer.limit.length = extras.action, extras.budget, extras.length
        change_limit(pacer.limit, extras.ratio, &pacer.learner)
    set_divisor(pacer.rule, &pacer.learner)
    if not extras.shades:
        pacer.shader = NULL
    elif pacer.shader == NULL:
        pacer.shader = <Shader*>calloc(1, sizeof(Shader))
        if pacer.shader != NULL:
            pacer.shader.for_surplus = extras.for_surplus
    return pacer.shader != NULL or not extras.shades


cdef bint carry_tags(Account* next) noexcept nogil:
    """Open holds that were made before it learned its bids teach it nothing."""
    if next.pacer.shader == NULL:
        next.holds.tags = NULL
    elif next.holds.tags == NULL:
        next.holds.tags = <Tag*>calloc(next.holds.capacity + 1, sizeof(Tag))
    return (next.holds.tags == NULL) == (next.pacer.shader == NULL)


cdef void carry_limit(Account* next, const Change* change) noexcept nogil:
    cdef Pacer* pacer = &next.pacer
    if pacer.limit != NULL and change.refund > 0.0:
        refund_spend(pacer.limit, change.refund, pacer.rule, &pacer.learner)
    if pacer.limit != NULL and change.retracted > 0.0:
        retract_value(pacer.limit, change.retracted, pacer.rule, &pacer.learner)


cdef void keep_disregarding(Account* next, Stretch stretch) noexcept nogil:
    """A stretch that has not ended is applied again at each round. The caller sees that it meets any other."""
    cdef Stretch* kept = &next.run.disregarded
    if stretch.end > next.run.clock:
        kept[0] = Stretch(lesser(stretch.start, kept.start), greater(stretch.end, kept.end)) if (
            kept.end > next.run.clock
        ) else stretch


cdef void disregard(Account* account, Stretch stretch) noexcept nogil:
    """On a flight. Doing it again changes nothing."""
    cdef double start = stretch.start, end = lesser(stretch.end, account.run.clock), origin = account.table.start
    cdef Pacer* pacer = &account.pacer
    if start < end:
        distrust_cohorts(account.forecast, start + account.run.setback, end + account.run.setback)
        forget_hours(&account.forecast.traffic, &account.table, start, end)
        account.round.unwatched |= end + account.run.setback > account.forecast.round_began
        if pacer.limit != NULL:
            disregard_time(pacer.limit, start - origin, end - origin, limit_time(account), pacer.rule, &pacer.learner)


cdef bint carry_forecasts(Account* next, const Account* live, const Change* change) noexcept nogil:
    """They are kept, unless time is now counted in another way, or the costs follow another law."""
    cdef bint new_flight = is_new_flight(next)
    cdef bint other_law = (next.pacer.rule == THROTTLE) != (live.pacer.rule == THROTTLE)
    if next.timed != live.timed or next.planned != live.planned or other_law or was_trial_run(next, live):
        free_forecast(next.forecast)
        next.forecast = NULL
        discount(&next.pacer.steady, 0.0)
        start_round(next)
    if next.timed and next.forecast == NULL:
        next.forecast = <Forecast*>calloc(1, sizeof(Forecast))
    cdef Forecast* forecast = next.forecast
    if forecast == NULL or not forecast.cohort_count:
        return forecast != NULL or not next.timed
    if change.refund > 0.0:
        take_back_outliers(forecast, change.refund)
    if change.new_hours:
        forget_profile(&forecast.traffic)
    # Time outside the flight says nothing of its traffic.
    next.round.unwatched |= change.new_hours or change.switched != UNSWITCHED or (
        change.terms != NULL and not next.table.start <= next.run.clock < flight_end(live)
    )
    if next.run.period != live.run.period:
        next.round.withheld_today = forecast.pending.today = 0.0
    if new_flight:  # it starts as a new agent does, but for what it knows of prices, delays and the hours
        forget_rate(&forecast.traffic)
        forecast.started, forecast.age = False, 0.0
    if new_flight or renews(next, live) or next.renewal != live.renewal:
        forecast.to_come += forecast.period_auctions
        forecast.period_auctions = 0.0
    if starts_plan(next, live, change):
        forecast.plan_auctions = 0.0
    if next.timed:  # the next auction ends the round, and looks ahead afresh
        next.round.end, forecast.traffic.flight.progress = -INFINITY, -1.0
        next.round.most_bid = INFINITY if change.new_plan else next.round.most_bid
    return True


cdef bint renews(const Account* next, const Account* live) noexcept nogil:
    return days_sharing(&next.table, next.renewal, next.run.period).first > live.run.period


cdef bint starts_plan(const Account* next, const Account* live, const Change* change) noexcept nogil:
    return change.new_plan or change.switched != UNSWITCHED or renews(next, live)


cdef void carry_plan(Account* next, const Account* live, const Change* change) noexcept nogil:
    """Only other money, another time or a pause starts it anew. After any other change, trouble must still show."""
    cdef Learner* learner = &next.pacer.learner
    cdef double spent = from_ticks(&next.today, paced_ledger(next).spent_ticks)
    if next.run.period != live.run.period:
        next.run.alerts &= ~<int64_t>CHOKED
        next.round.end = -INFINITY
        if renews(next, live):
            next.run.plan_progress = progress_at(&next.table, period_start(&next.table, paced_days(next).first))
            next.run.plan_spent = next.run.unlearned = 0.0
            renew_steady(&next.pacer.steady)
    if change.switched != UNSWITCHED:
        next.run.paused = change.switched == PAUSE
    if change.switched == RESUME:
        clear_unbilled(next)
        next.pacer.steady.last_auction = next.counts.auctions
    if change.new_plan or change.switched != UNSWITCHED:
        next.run.plan_progress = progress_at(&next.table, next.run.clock) if next.timed else next.counts.auctions
        next.run.plan_spent = spent
    next.run.plan_spent = lesser(next.run.plan_spent, spent)
    if change.terms == NULL or change.opening or next.timed:
        return
    cdef double left = greater(money_left(next, False), from_ticks(&next.today, 1))
    cdef double auctions_left = change.terms.amounts.horizon - next.counts.auctions
    if not (starts_plan(next, live, change) or change.refund > 0.0):
        learner.target_spend = live.pacer.learner.target_spend
    elif auctions_left > 0.0:
        learner.target_spend = left / auctions_left
    if next.pacer.rule == ADAPTIVE:
        learner.memory.adaptive.left = left + next.run.unlearned
        learner.memory.adaptive.rounds_left = auctions_left + next.run.round_open
