"""Keeps a campaign's rounds. At the end of each it feeds the estimators in `forecast/`, and acts on their plan."""

from libc.math cimport INFINITY, exp, fabs, log
from libc.string cimport memset

from pacer._kernel.calendar cimport (
    DAILY, DAY, HOUR, Days, Timetable, hour_at, hour_end, paced_end, period_at, period_start, progress_between,
    weight_of,
)
from pacer._kernel.campaign cimport (
    CHOKED, HIGH_BILL, LATE_BILL, Round, blame, day_budget, groups_divisor, left_for_days, money_left, paced_days,
    paced_ledger, unspent, unspent_ticks,
)
from pacer._kernel.forecast.cohorts cimport INSTANT, fill_cohort, newest, open_cohort
from pacer._kernel.forecast.costs cimport expect_bills, learn_payments, pays_whole_bids
from pacer._kernel.forecast.delays cimport Arrivals, estimate_arrivals
from pacer._kernel.forecast.profile cimport (
    Outlook, expect_later, look_out, notice_launch, notice_surprise, start_profile, turn_hour,
)
from pacer._kernel.forecast.rounds cimport bound_round, first_risk, withhold
from pacer._kernel.forecast.solver cimport Money, Plan, Situation, cold_level, solve
from pacer._kernel.forecast.state cimport (
    COHORTS, Cohort, Delays, Forecast, Payments, Pending, Sample, Traffic, Values, room_for_cohorts,
)
from pacer._kernel.forecast.traffic cimport active_seconds, auctions_to_come, kept_of_mean, lasting_rate, note_round
from pacer._kernel.forecast.tuning cimport (
    CHOKED_SHARE, FIRST_AUCTIONS, GIANT, JUMP, JUMP_MEMORY, MOST_ROUNDS, NEARLY_SPENT, ONE_TIME_AUCTIONS, RATE_WINDOW,
    ROUGH_AUCTIONS, ROUNDS_PER_PERIOD, SHARE_OF_AGE, URGENT_DEMAND, URGENT_RISK, URGENT_SECONDS, WORTH_WARNING,
)
from pacer._kernel.forecast.values cimport MOST_VALUE, find_jump, mean_value
from pacer._kernel.ledger cimport Ledger, from_ticks
from pacer._kernel.rules cimport FIXED, THROTTLE, Learner, approach, greater, jump, lesser, step
from pacer._kernel.steady cimport discount, note_spend, raised
from pacer._kernel.transition cimport disregard, turn_day


cdef struct Period:  # the span of time that the present plan is for
    double start
    double end
    double day_end


cdef void note_odd_bills(Account* account, int64_t late, int64_t over_bid) noexcept nogil:
    """Once they are booked. It is not inlined, which would slow the usual bill."""
    account.counts.late_bills += late
    account.counts.over_bid_bills += over_bid
    blame(account, HIGH_BILL if over_bid > late else LATE_BILL)


cdef double time_of_bid(const Account* account, int64_t id, double time) noexcept nogil:
    """For a hold that has expired: its cohort's bids are taken to have come evenly."""
    cdef const Cohort* cohort
    cdef int64_t after = account.holds.next_id
    cdef int index
    for index in range(account.forecast.cohort_count - 1, -1, -1):
        cohort = &account.forecast.cohorts[index]
        if cohort.first_id <= id < after:
            seconds = cohort.seconds
            if not cohort.auctions > 0.0:  # the present round's
                seconds = lesser(time - cohort.start, account.forecast.round_seconds)
            return lesser(cohort.start + seconds * (id - cohort.first_id + 0.5) / (after - cohort.first_id), time)
        after = cohort.first_id
    return (account.forecast.cohorts[0].start if account.forecast.cohort_count else time) - account.hold_seconds


cdef double paced_level(const Account* account) noexcept nogil:
    cdef const Learner* learner = &account.pacer.learner
    if account.pacer.rule == THROTTLE:
        return log(1.0 + learner.multiplier)
    return log(greater(groups_divisor(account), learner.divisor))


cdef Period period_of(const Account* account, double now) noexcept nogil:
    cdef const Timetable* table = &account.table
    cdef Days days = paced_days(account)
    cdef double start = period_start(table, days.first)
    cdef double end = paced_end(table, start, period_start(table, days.last + 1), account.pace, now)
    cdef double day_end = period_start(table, min(account.run.period, table.last_period) + 1) if account.daily else end
    return Period(start, end, lesser(day_end, end))


cdef void end_round(Account* account, double now) noexcept nogil:
    cdef Forecast* forecast = account.forecast
    cdef const Timetable* table = &account.table
    cdef double time = now + account.run.setback
    if not room_for_cohorts(forecast, min(forecast.cohort_count + 1, <int64_t>COHORTS)):
        account.run.hour_open = False
        return
    if account.daily:  # a day's books never reopen, whatever the clock says
        now = greater(now, period_start(table, min(account.run.period, table.last_period)))
    if account.leased or not account.planned:
        mark_bids(account, time)
    elif forecast.cohort_count:
        if account.run.disregarded.end > forecast.round_began - account.run.setback:
            disregard(account, account.run.disregarded)
        learn_round(account, now, time)
    else:
        begin_forecast(account)
        start_profile(&forecast.traffic, table, now)
    account.run.hour_open = turn_day(account, now)
    if account.run.hour_open:
        begin_round(account, now, time)


cdef void begin_round(Account* account, double now, double time) noexcept nogil:
    cdef Forecast* forecast = account.forecast
    cdef Round* round = &account.round
    cdef const Timetable* table = &account.table
    cdef Period period = period_of(account, now)
    cdef double seconds
    if account.leased:
        account.tally.first_auction = lesser(now, account.tally.first_auction)
    if not account.planned:  # its rounds only tell when a late bill's bid was made
        seconds, round.most_billed = account.hold_seconds, INFINITY
    elif account.leased:
        seconds = (period.end - period.start) / ROUNDS_PER_PERIOD
    else:
        if forecast.traffic.flight.progress < 0.0 or not forecast.cohort_count:
            look_ahead(account, &period, now)
        seconds = plan_round(account, &period, now, time)
        clear_round(round)
    if round.largest_hold > 0.0:
        round.whole_bid, round.largest_hold = round.largest_hold, 0.0
    open_cohort(forecast, time, account.holds.next_id, account.hold_seconds)
    account.run.unlearned, account.run.hour_open = 0.0, weight_of(table, hour_at(table, now)) > 0.0
    round.unwatched = account.run.paused or account.run.stopped or not account.run.hour_open
    round.end = lesser(now + seconds, lesser(hour_end(table, now), period.day_end))
    forecast.round_began, forecast.round_seconds = time, round.end - now


cdef void begin_forecast(Account* account) noexcept nogil:
    cdef double spent = from_ticks(&account.today, account.pacer.ledger.spent_ticks)
    account.forecast.warm = account.pacer.learner.multiplier > 0.0 or spent > account.run.plan_spent


cdef void clear_round(Round* round) noexcept nogil:
    round.funded = round.unfunded = round.holds = 0
    round.values = round.prices = round.billed = round.extra_levels = 0.0
    round.sample, round.payments = Sample(0.0, 0.0, 0.0), Payments(0.0, 0.0, 0.0, 0.0)


cdef void mark_bids(Account* account, double time) noexcept nogil:
    """A worker, or an account with no plan, keeps cohorts only to tell when an expired hold was made."""
    cdef Cohort* cohort
    if account.forecast.cohort_count:
        cohort = newest(account.forecast)
        seconds = lesser(time - cohort.start, account.forecast.round_seconds)
        fill_cohort(cohort, seconds, account.holds.next_id - cohort.first_id, 0.0)


# Learning from a round


cdef void learn_round(Account* account, double now, double time) noexcept nogil:
    cdef Forecast* forecast = account.forecast
    cdef const Round* round = &account.round
    cdef Period period = period_of(account, forecast.round_began - account.run.setback)
    cdef Ledger paced = paced_ledger(account)
    cdef double auctions = round.funded + round.unfunded, seconds = greater(time - forecast.round_began, 0.0)
    cdef double weight = weight_of(&account.table, forecast.traffic.hour)
    cdef double window = RATE_WINDOW * (period.end - period.start)
    cdef double active = active_seconds(&forecast.traffic, auctions, seconds, forecast.round_seconds, weight, window)
    cdef double left = unspent(account) - (round.withheld_today if account.daily else round.withheld)
    cdef int64_t hours
    cdef bint spent = left < NEARLY_SPENT * day_budget(account)
    window = lesser(window, greater(SHARE_OF_AGE * (period.end - now), active + INSTANT))
    note_spend(
        &account.pacer.steady, &paced,
        round.billed * raised(account.pacer.rule, 1.0 + account.pacer.learner.multiplier), round.funded,
    )
    learn_bids(account, active, window, period.end - period.start)
    if forecast.traffic.auctions < ROUGH_AUCTIONS and seconds - active > account.hold_seconds:
        forget_trial(forecast)
    if auctions > 0.0:
        forecast.choked += (round.unfunded / auctions * (not spent) - forecast.choked) * active / (active + window)
    if not round.unwatched:
        # Whole hours with no auction are the profile's to learn.
        hours = max(hour_at(&account.table, now) - forecast.traffic.hour - 1, 0)
        skipped = greater(seconds - active - <double>HOUR * hours, 0.0)
        note_round(&forecast.traffic, auctions, active, skipped * (not spent), weight, window)
    learn_hours(account, &period, now, spent)
    if now + 1.0 >= period.end:  # a plan to be done early has run out, and another follows
        forecast.traffic.flight.progress = -1.0


cdef void forget_trial(Forecast* forecast) noexcept nogil:
    """A few requests came long before the traffic. That starts cold, or they would pass for hours of experience."""
    memset(&forecast.delays, 0, sizeof(Delays))
    forecast.cohort_count, forecast.started, forecast.age, forecast.pending = 0, False, 0.0, Pending(0.0, 0.0)


cdef void learn_bids(Account* account, double active, double window, double period_seconds) noexcept nogil:
    """What the round bid and paid, on a flight or in a batch."""
    cdef Forecast* forecast = account.forecast
    cdef Values* values = &forecast.values
    cdef const Round* round = &account.round
    cdef double kept = kept_of_mean(active, window, round.holds)
    cdef double level = paced_level(account) + round.extra_levels / max(round.funded, 1)
    fill_cohort(newest(forecast), active, round.funded, level)
    learn_payments(&forecast.costs, &round.payments)
    forecast.age += active
    forecast.period_auctions += round.funded + round.unfunded
    forecast.plan_auctions += round.funded + round.unfunded
    values.sum, values.holds = kept * values.sum + round.values, kept * values.holds + round.holds
    values.funded = kept * values.funded + round.funded
    values.jumps /= 1.0 + active / (JUMP_MEMORY * period_seconds)
    follow_values(account, newest(forecast).start)


cdef void follow_values(Account* account, double began) noexcept nogil:
    """If the round's values have jumped, restate all that was learned before, so that the bids stay as they were."""
    cdef Forecast* forecast = account.forecast
    cdef Learner* learner = &account.pacer.learner
    cdef double rise = find_jump(&forecast.values, &account.round.sample, began)
    cdef Cohort* cohort
    cdef int index
    account.round.sample = Sample(0.0, 0.0, 0.0)
    if forecast.values.holds > 0.0:
        account.round.most_value = lesser(GIANT * mean_value(&forecast.values), MOST_VALUE)
    if rise == 0.0 or account.pacer.rule == THROTTLE or not forecast.started:
        return
    for index in range(forecast.cohort_count):
        cohort = &forecast.cohorts[index]
        if cohort.start < forecast.values.since:
            cohort.level += rise
        elif fabs(rise) > JUMP:  # it was bid before the jump was seen, and its giants were cut
            cohort.level, cohort.trust = greater(cohort.level, forecast.costs.level + rise - log(GIANT)), 0.0
    forecast.costs.level += rise
    forecast.costs.safe_level += rise
    forecast.first_level = greater(forecast.first_level + rise, 0.0)
    discount(&account.pacer.steady, 0.0)
    if account.step_scale > 0.0 and account.pacer.rule != FIXED:
        jump(account.pacer.rule, learner, (1.0 + learner.multiplier) * exp(rise) - 1.0)


cdef void learn_hours(Account* account, const Period* period, double now, bint spent) noexcept nogil:
    cdef Traffic* traffic = &account.forecast.traffic
    cdef const Timetable* table = &account.table
    cdef int64_t hour = hour_at(table, now), watched_from = traffic.hour
    traffic.hour_auctions += account.round.funded + account.round.unfunded
    traffic.hour_unwatched |= account.round.unwatched or spent
    if account.round.unwatched or spent:
        watched_from = hour if account.round.unwatched or not account.daily else hour_at(table, period.day_end)
    cdef bint changed = notice_launch(traffic, weight_of(table, traffic.hour))
    if hour != traffic.hour:
        turn_hour(traffic, table, now, watched_from)
    elif not (changed or notice_surprise(traffic)):
        return
    traffic.flight.progress = -1.0  # to be worked out anew, once the day has turned


cdef void look_ahead(Account* account, const Period* period, double now) noexcept nogil:
    """The traffic after this hour. It changes only with the hour or with the flight's end."""
    cdef Traffic* traffic = &account.forecast.traffic
    cdef Outlook outlook
    cdef Outlook* known = NULL
    if traffic.profile != NULL:
        known = &outlook
        look_out(traffic, known)
    traffic.flight = expect_later(known, &account.table, now, period.end)
    traffic.today = traffic.flight if period.day_end == period.end else (
        expect_later(known, &account.table, now, period.day_end)
    )


# Planning the next


cdef Situation situation_of(const Account* account) noexcept nogil:
    """All but its times and its counts of auctions to come."""
    cdef const Learner* learner = &account.pacer.learner
    cdef Situation now
    memset(&now, 0, sizeof(Situation))
    now.money = Money(left_for_days(account), INFINITY, INFINITY, account.paced_budget, account.renewal != DAILY)
    if account.daily:
        now.money.today = money_left(account, True)
    if account.automatic_holds and pays_whole_bids(&account.forecast.costs.payments):
        now.money.left -= from_ticks(&account.today, account.pacer.ledger.held_ticks)  # by the risky bids
    now.level, now.own_level = paced_level(account), log(1.0 + learner.multiplier)
    now.most_level, now.step_scale = log(1.0 + learner.max_multiplier), account.step_scale or 1.0
    now.throttled, now.automatic_holds = account.pacer.rule == THROTTLE, account.automatic_holds
    now.last_auctions = account.round.funded
    return now


cdef double plan_round(Account* account, const Period* period, double clock, double time) noexcept nogil:
    """Set the multiplier and what is withheld. Returns the seconds until the next round."""
    cdef Forecast* forecast = account.forecast
    cdef const Traffic* traffic = &forecast.traffic
    cdef const Timetable* table = &account.table
    cdef double this_hour = progress_between(table, clock, lesser(hour_end(table, clock), period.day_end))
    cdef Situation now = situation_of(account)
    cdef double[COHORTS] expected
    cdef Arrivals arrivals
    now.time, now.last_seconds, now.hold_seconds = time, time - forecast.round_began, account.hold_seconds
    now.day_start = period_start(table, min(account.run.period, table.last_period)) + time - clock
    now.period_seconds = period.end - period.start
    if account.daily:
        now.money.later_days = day_budget(account) * max(period_at(table, period.end - 1.0) - account.run.period, 0)
    now.rate = greater(lasting_rate(traffic) * weight_of(table, traffic.hour), 1e-12)
    now.today_to_come = greater(auctions_to_come(traffic, &traffic.today, this_hour), 1.0)
    now.to_come = forecast.to_come = greater(auctions_to_come(traffic, &traffic.flight, this_hour), 1.0)
    arrivals.bills = 0.0
    if forecast.cohort_count:
        expect_bills(expected, forecast, time, now.throttled)
        estimate_arrivals(&arrivals, forecast, expected, time, account.hold_seconds)
        forecast.delay = arrivals.delay
    if account.step_scale == 0.0:
        take_given_step(account)
    if not (forecast.started or may_start(account, &now, arrivals.bills)):
        return wait_to_start(account, &now, arrivals.bills)

    cdef Plan plan = solve(forecast, &now, &arrivals)
    if account.step_scale > 0.0 and account.pacer.rule != FIXED and unspent_ticks(account) > 0:
        approach(account.pacer.rule, &account.pacer.learner, exp(plan.level))
    withhold(account, &plan)
    if forecast.choked > CHOKED_SHARE and not account.automatic_holds:
        account.run.alerts |= CHOKED * (plan.allowed * now.today_to_come > WORTH_WARNING * day_budget(account))
    return bound_round(account, &now, &plan, paced_level(account))


cdef double risked(const Account* account) noexcept nogil:
    return account.run.unbilled + from_ticks(&account.today, account.pacer.ledger.spent_ticks)


cdef bint may_start(const Account* account, const Situation* now, double bills) noexcept nogil:
    cdef const Forecast* forecast = account.forecast
    cdef const Traffic* traffic = &forecast.traffic
    # A small budget would not outlast the first auctions.
    cdef bint urgent = (
        forecast.age >= URGENT_SECONDS and risked(account) >= URGENT_RISK * account.paced_budget
        and mean_value(&forecast.values) * now.to_come > URGENT_DEMAND * account.paced_budget
    )
    return (
        traffic.auctions >= (1.0 if bills or urgent else FIRST_AUCTIONS - 0.5)
        and (traffic.progress > 0.0 or traffic.auctions >= ONE_TIME_AUCTIONS)
        and (risked(account) >= first_risk(account) or forecast.age * MOST_ROUNDS >= first_period(now))
        and (bills > 0.0 or forecast.values.holds > 0.0)
    )


cdef double first_period(const Situation* now) noexcept nogil:
    return lesser(now.period_seconds, <double>DAY)


cdef double wait_to_start(Account* account, const Situation* now, double bills) noexcept nogil:
    cdef Round* round = &account.round
    cdef double holds = account.forecast.values.holds
    round.most_prices = round.most_billed = greater(first_risk(account) - risked(account), 0.0)
    round.most_holds = 1 << 62 if holds > 0.0 else 0
    if account.step_scale == 0.0:
        return now.period_seconds / MOST_ROUNDS
    return first_period(now) / (MOST_ROUNDS if holds + bills > 0.0 else ROUNDS_PER_PERIOD)


cdef void take_given_step(Account* account) noexcept nogil:
    """With an explicit step size, the rule steps on the round's share of what is left, less its bills."""
    cdef const Round* round = &account.round
    cdef Learner* learner = &account.pacer.learner
    cdef double left = unspent(account) if account.renewal == DAILY else left_for_days(account)
    left += account.run.unlearned
    if round.funded and left > 0.0 and account.forecast.traffic.progress > 0.0:
        learner.target_spend = left * round.funded / (account.forecast.to_come + round.funded + round.unfunded)
        underspend = learner.target_spend - account.run.unlearned
        step(account.pacer.rule, learner, underspend, underspend)


# Batches. On a horizon each is a round, whose bills all come at its end.


cdef bint begin_batch(Account* account, double value, double auctions) noexcept nogil:
    """Before it is priced, once the round has a sample of its values. `value` is their mean. If it is the first,
    `auctions` is how many the budget is taken to be for, or 0 to bid in full. False if memory has run out."""
    cdef Forecast* forecast = account.forecast
    cdef Learner* learner = &account.pacer.learner
    if not account.timed:
        if not room_for_cohorts(forecast, min(forecast.cohort_count + 1, <int64_t>COHORTS)):
            return False
        if not forecast.cohort_count:
            begin_forecast(account)
        open_cohort(forecast, forecast.age, account.holds.next_id, 0.0)
    if auctions > 0.0 and account.paced_budget > 0.0:
        level = cold_level(value, account.paced_budget / auctions, account.pacer.rule == THROTTLE)
        jump(account.pacer.rule, learner, exp(level) - 1.0)
    if forecast.cohort_count:
        follow_values(account, newest(forecast).start)
    return True


cdef void end_batch(Account* account, double horizon, double bills, double billed) noexcept nogil:
    """On a horizon, once its bills are booked."""
    cdef Forecast* forecast = account.forecast
    cdef Round* round = &account.round
    cdef double auctions = round.funded + round.unfunded
    cdef Situation now = situation_of(account)
    cdef Arrivals arrivals
    cdef Plan plan
    cdef int index
    newest(forecast).bills, newest(forecast).billed = bills, billed
    learn_bids(account, auctions, RATE_WINDOW * horizon, horizon)
    now.time, now.last_seconds, now.period_seconds, now.rate = forecast.age, auctions, horizon, 1.0
    now.to_come = now.today_to_come = horizon - account.counts.auctions + 1.0  # the last is sure to come
    if not now.to_come > 1.0:  # past the horizon, it keeps to the pace that it had
        now.to_come = now.today_to_come = now.money.left / account.pacer.learner.target_spend + 1.0
    arrivals.bills = arrivals.delay = 0.0
    for index in range(forecast.cohort_count):
        arrivals.shares[index] = 1.0
        arrivals.bills += forecast.cohorts[index].bills
    if round.holds and now.money.left > 0.0:
        plan = solve(forecast, &now, &arrivals)
        if account.step_scale > 0.0:
            jump(account.pacer.rule, &account.pacer.learner, exp(plan.level) - 1.0)
    clear_round(round)
