"""An account's state as a snapshot or a shared budget stores it. Only the functions named `each_…` know the format.

A stored key never changes with the field behind it. To add, drop or redefine one, add a step to `migrations.py`.
What follows from the settings or from other fields, such as the money held, is not stored.
"""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.math cimport INFINITY, signbit
from libc.stdint cimport int64_t
from libc.stdlib cimport calloc, malloc
from libc.string cimport memcpy, memset

from pacer._agent.fields cimport keyed, require
from pacer._kernel.calendar cimport WEEK_HOURS
from pacer._kernel.campaign cimport Day, Round, recount_held
from pacer._kernel.days cimport count_week, number_days_from
from pacer._kernel.forecast.conversions cimport LAGS, SPANS, Conversions, Span
from pacer._kernel.forecast.state cimport (
    COHORTS, DELAY_BINS, Cohort, Forecast, Payments, Profile, Sample, Traffic, room_for_cohorts,
)
from pacer._kernel.holds cimport Holds, Slot, billed_bytes_needed, resize_billed, resize_ring, slot_of, tag_of
from pacer._kernel.ledger cimport Ledger
from pacer._kernel.limit cimport Outcomes, ReturnLimit
from pacer._kernel.rules cimport THROTTLE, Learner, Memory, set_divisor
from pacer._kernel.shading cimport CLASSES, STEPS, Curve, Segment, Shader, Tag, room_for_segments
from pacer._kernel.ticks cimport note_reach
from pacer._kernel.transition cimport is_sound

cdef enum:
    SLOT_BYTES = 24
    DAY_BYTES = 32
    COHORT_BYTES = 44
    HOUR_BYTES = 5
    BIN_BYTES = 12
    TAG_BYTES = 8
    CURVE_BYTES = 2712
    MOST_DAYS = 1_000_000  # more than any flight has, and few enough to multiply safely

cdef tuple ANY_MEMORY = tuple("0123")  # packed fields have no keys, so every rule's memory is copied whole


cdef int each_money_field(Fields fields, Account* account) except -1:
    fields.real("ticks_per_unit", &account.pacer.ledger.ticks_per_unit)
    fields.flag("tick_pinned", &account.run.tick_pinned)
    fields.whole("budget_ticks", &account.pacer.ledger.budget_ticks)
    fields.whole("spent_ticks", &account.pacer.ledger.spent_ticks)
    fields.whole("today.budget_ticks", &account.today.budget_ticks)
    fields.whole("today.spent_ticks", &account.today.spent_ticks)
    fields.whole("past_days", &account.past_day_count)
    fields.whole("dropped_overspend_ticks", &account.run.dropped_overspend_ticks)
    fields.whole("period", &account.run.period)
    fields.signed_whole("first_day", &account.run.first_day)
    fields.flag("paused", &account.run.paused)
    fields.flag("stopped", &account.run.stopped)

    fields.whole("auctions", &account.counts.auctions)
    fields.whole("bids", &account.counts.bids)
    fields.whole("wins", &account.counts.wins)
    fields.whole("late_bills", &account.counts.late_bills)
    fields.whole("repeated_bills", &account.counts.repeated_bills)
    fields.signed_whole("outranked", &account.counts.outranked)
    return fields.whole("over_bid_bills", &account.counts.over_bid_bills)


cdef int each_learned_field(Fields fields, Account* account, tuple memory) except -1:
    cdef Learner* learner = &account.pacer.learner
    cdef size_t index
    fields.real("multiplier", &learner.multiplier)
    fields.real("limit_divisor", &learner.limit_divisor)
    fields.real("target_spend", &learner.target_spend)
    fields.real("step_size", &learner.step_size)
    fields.real("max_multiplier", &learner.max_multiplier)
    for index in range(min(<size_t>len(memory), sizeof(Memory) // sizeof(double))):
        fields.real("rule." + memory[index], <double*>&learner.memory + index)

    fields.flag("round_open", &account.run.round_open)
    fields.flag("hour_open", &account.run.hour_open)
    fields.real("unlearned", &account.run.unlearned)
    fields.real("clock", &account.run.clock)
    fields.real("setback", &account.run.setback)
    fields.real("plan_progress", &account.run.plan_progress)
    fields.real("plan_spent", &account.run.plan_spent)
    fields.real("unbilled", &account.run.unbilled)
    fields.real("usual_unbilled", &account.run.usual_unbilled)
    fields.real("disregarded.start", &account.run.disregarded.start)
    fields.real("disregarded.end", &account.run.disregarded.end)
    fields.whole("alerts", &account.run.alerts)
    fields.real("steady.spend", &account.pacer.steady.spend)
    fields.real("steady.auctions", &account.pacer.steady.auctions)
    fields.whole("steady.last_auction", &account.pacer.steady.last_auction)
    fields.flag("steady.settled", &account.pacer.steady.settled)
    return each_round_field(fields.part("round"), &account.round)


cdef int each_field(Fields fields, Account* account, Holds* holds, tuple memory) except -1:
    each_money_field(fields, account)
    each_learned_field(fields, account, memory)
    fields.whole("day_first_id", &account.run.day_first_id)
    fields.whole("unbilled_id", &account.run.unbilled_id)
    fields.whole("holds.next_id", &holds.next_id)
    fields.whole("holds.oldest", &holds.oldest)
    fields.whole("holds.remembered", &holds.remembered)
    fields.whole("holds.marked_id", &holds.marked_id)
    return fields.real("holds.marked_time", &holds.marked_time)


cdef int each_limit_field(Fields fields, ReturnLimit* limit) except -1:
    cdef Outcomes* sums = &limit.totals
    cdef bint converting = limit.conversions != NULL
    fields.real("wins", &sums.wins)
    fields.real("predicted", &sums.predicted)
    fields.real("predicted_squares", &sums.predicted_squares)
    fields.real("spend", &sums.spend)
    fields.real("spend_squares", &sums.spend_squares)
    fields.real("divided_spend", &sums.divided_spend)
    fields.real("reported", &sums.reported)
    fields.real("reported_squares", &sums.reported_squares)
    fields.real("reported_products", &sums.reported_products)
    fields.real("surprises", &sums.surprises)
    fields.real("assumed", &sums.assumed)
    fields.real("assumed_squares", &sums.assumed_squares)
    fields.real("late", &sums.late)
    fields.real("late_squares", &sums.late_squares)
    fields.real("began", &limit.began)
    fields.real("time", &limit.time)
    fields.real("forgiven", &limit.forgiven)
    fields.real("recent.predicted", &limit.recent.predicted)
    fields.real("recent.divided_spend", &limit.recent.divided_spend)
    fields.real("worth.ratio", &limit.worth.ratio)
    fields.real("worth.recent", &limit.worth.recent)
    fields.real("worth.hopeful", &limit.worth.hopeful)
    fields.real("worth.total", &limit.worth.total)
    fields.real("worth.doubtful", &limit.worth.doubtful)
    fields.real("worth.predicted", &limit.worth.predicted)
    fields.real("next_fit", &limit.next_fit)
    fields.whole("next_look", &limit.next_look)
    fields.flag("converting", &converting)
    if converting:
        if fields.loading and limit.conversions == NULL:
            limit.conversions = <Conversions*>calloc(1, sizeof(Conversions))
        if limit.conversions == NULL:
            raise MemoryError()
        each_conversions_field(fields.part("conversions"), limit.conversions)
    return require(sums.wins >= 0.0, "limit")


cdef int each_conversions_field(Fields fields, Conversions* record) except -1:
    cdef int index
    fields.real("time", &record.time)
    fields.real("fresh", &record.fresh)
    fields.reals("unripe", record.unripe, LAGS)
    fields.reals("silent", record.silent, LAGS)
    fields.real("last_report", &record.last_report)
    fields.real("opened", &record.opened)
    fields.real("silence", &record.silence)
    fields.real("lot_gap", &record.lot_gap)
    fields.reals("likelihood", record.likelihood, LAGS)
    each_span_field(fields.part("before"), &record.before)
    fields.whole("spans", &record.count)
    require(record.count <= SPANS and (record.count > 0 or record.opened == -INFINITY), "conversions")
    for index in range(record.count):
        each_span_field(fields.part(str(index)), &record.spans[index])
    return 0


cdef int each_span_field(Fields fields, Span* span) except -1:
    fields.real("end", &span.end)
    fields.real("value", &span.value)
    fields.whole("evidence", &span.evidence)
    return fields.reals("ripened", span.ripened, LAGS)


cdef int each_sample_field(Fields fields, Sample* sample) except -1:
    fields.real("count", &sample.count)
    fields.real("sum", &sample.sum)
    return fields.real("squares", &sample.squares)


cdef int each_payments_field(Fields fields, Payments* payments) except -1:
    fields.real("bills", &payments.bills)
    fields.real("whole", &payments.whole)
    fields.real("spend", &payments.spend)
    return fields.real("narrow", &payments.narrow)


cdef int each_round_field(Fields fields, Round* round) except -1:
    fields.whole("funded", &round.funded)
    fields.whole("unfunded", &round.unfunded)
    fields.whole("holds", &round.holds)
    fields.whole("most_holds", &round.most_holds)
    fields.real("end", &round.end)
    fields.real("values", &round.values)
    fields.real("most_value", &round.most_value)
    fields.real("most_bid", &round.most_bid)
    fields.real("prices", &round.prices)
    fields.real("billed", &round.billed)
    fields.real("extra_levels", &round.extra_levels)
    fields.real("most_prices", &round.most_prices)
    fields.real("most_billed", &round.most_billed)
    fields.real("most_taught", &round.most_taught)
    fields.real("largest_hold", &round.largest_hold)
    fields.real("whole_bid", &round.whole_bid)
    fields.real("withheld", &round.withheld)
    fields.real("withheld_today", &round.withheld_today)
    fields.real("hold_ratio", &round.hold_ratio)
    fields.real("large_bid", &round.large_bid)
    fields.flag("unwatched", &round.unwatched)
    fields.real("risky_bid", &round.risky_bid)
    each_sample_field(fields.part("sample"), &round.sample)
    each_payments_field(fields.part("payments"), &round.payments)
    return require(round.withheld >= 0.0 and round.withheld_today >= 0.0, "round")


cdef int each_traffic_field(Fields fields, Traffic* traffic) except -1:
    fields.real("auctions", &traffic.auctions)
    fields.real("progress", &traffic.progress)
    fields.real("surge_seconds", &traffic.surge_seconds)
    fields.real("counted", &traffic.counted)
    fields.real("skipped", &traffic.skipped)
    fields.real("longest_skip", &traffic.longest_skip)
    fields.real("first_gap", &traffic.first_gap)
    fields.real("seen", &traffic.seen)
    fields.real("expected", &traffic.expected)
    fields.real("typical", &traffic.typical)
    fields.real("busiest", &traffic.busiest)
    fields.real("expected_rate", &traffic.expected_rate)
    fields.real("hour_auctions", &traffic.hour_auctions)
    fields.real("hour_seconds", &traffic.hour_seconds)
    fields.real("today.auctions", &traffic.today.auctions)
    fields.real("today.progress", &traffic.today.progress)
    fields.real("flight.auctions", &traffic.flight.auctions)
    fields.real("flight.progress", &traffic.flight.progress)
    fields.flag("hour_unwatched", &traffic.hour_unwatched)
    fields.flag("surprised", &traffic.surprised)
    fields.signed_whole("busy_hour", &traffic.busy_hour)
    return fields.signed_whole("hour", &traffic.hour)


cdef int each_forecast_field(Fields fields, Forecast* forecast) except -1:
    fields.flag("started", &forecast.started)
    fields.flag("warm", &forecast.warm)
    fields.flag("values.settling", &forecast.values.settling)
    fields.real("age", &forecast.age)
    fields.real("round_began", &forecast.round_began)
    fields.real("round_seconds", &forecast.round_seconds)
    fields.real("first_level", &forecast.first_level)
    fields.real("choked", &forecast.choked)
    fields.real("period_auctions", &forecast.period_auctions)
    fields.real("plan_auctions", &forecast.plan_auctions)
    fields.real("to_come", &forecast.to_come)
    fields.real("pending.all", &forecast.pending.all)
    fields.real("pending.today", &forecast.pending.today)
    fields.real("delay", &forecast.delay)
    fields.real("delays.longest", &forecast.delays.longest)
    fields.real("costs.level", &forecast.costs.level)
    fields.real("costs.cost", &forecast.costs.cost)
    fields.real("costs.usual_cost", &forecast.costs.usual_cost)
    fields.real("costs.steepness", &forecast.costs.steepness)
    fields.real("costs.typical_bill", &forecast.costs.typical_bill)
    fields.real("costs.bills", &forecast.costs.bills)
    fields.real("costs.safe_level", &forecast.costs.safe_level)
    fields.real("values.since", &forecast.values.since)
    fields.real("values.jumps", &forecast.values.jumps)
    fields.real("values.sum", &forecast.values.sum)
    fields.real("values.holds", &forecast.values.holds)
    fields.real("values.funded", &forecast.values.funded)
    each_payments_field(fields.part("costs.payments"), &forecast.costs.payments)
    each_sample_field(fields.part("values.usual"), &forecast.values.usual)
    each_sample_field(fields.part("values.unusual"), &forecast.values.unusual)
    each_traffic_field(fields.part("traffic"), &forecast.traffic)
    return fields.whole("cohorts", &forecast.cohort_count)


cdef inline char* run_of(char* cursor, void* field, size_t size, bint loading) noexcept nogil:
    memcpy(field if loading else <void*>cursor, <void*>cursor if loading else field, size)
    return cursor + size


cdef inline char* half_word(char* cursor, float* field, bint loading) noexcept nogil:
    return run_of(cursor, field, 4, loading)


cdef inline char* word(char* cursor, void* field, bint loading) noexcept nogil:
    return run_of(cursor, field, 8, loading)


cdef char* each_slot(char* cursor, const Holds* holds, bint loading) noexcept nogil:
    cdef int64_t id
    for id in range(holds.oldest, holds.next_id):
        cursor = word(cursor, &slot_of(holds, id).price, loading)
        cursor = word(cursor, &slot_of(holds, id).value, loading)
        cursor = word(cursor, &slot_of(holds, id).time, loading)
    return cursor


cdef char* each_day(char* cursor, Day* days, int64_t count, bint loading) noexcept nogil:
    cdef int64_t index
    for index in range(count):
        cursor = word(cursor, &days[index].period, loading)
        cursor = word(cursor, &days[index].first_id, loading)
        cursor = word(cursor, &days[index].budget_ticks, loading)
        cursor = word(cursor, &days[index].spent_ticks, loading)
    return cursor


cdef char* each_forecast_row(char* cursor, Forecast* forecast, bint loading) noexcept nogil:
    cdef Cohort* cohort
    cdef int index
    for index in range(forecast.cohort_count):
        cohort = &forecast.cohorts[index]
        cursor = word(word(cursor, &cohort.start, loading), &cohort.first_id, loading)
        cursor = half_word(word(cursor, &cohort.billed, loading), &cohort.trust, loading)
        cursor = half_word(half_word(cursor, &cohort.seconds, loading), &cohort.auctions, loading)
        cursor = half_word(half_word(cursor, &cohort.bills, loading), &cohort.level, loading)
    for index in range(DELAY_BINS):
        cursor = half_word(word(cursor, &forecast.delays.bills[index], loading), &forecast.delays.mean[index], loading)
    if forecast.traffic.profile != NULL:
        cursor = run_of(cursor, forecast.traffic.profile.rates, 4 * WEEK_HOURS, loading)
        cursor = run_of(cursor, forecast.traffic.profile.sightings, WEEK_HOURS, loading)
    return cursor


cdef char* each_tag_field(char* cursor, Tag* tag, bint loading) noexcept nogil:
    cursor = run_of(run_of(cursor, &tag.step, 2, loading), &tag.floor_step, 2, loading)
    cursor = run_of(run_of(cursor, &tag.told_step, 2, loading), &tag.segment, 1, loading)
    return run_of(cursor, &tag.flags, 1, loading)


cdef char* each_curve_field(char* cursor, Curve* curve, bint loading) noexcept nogil:
    cursor = run_of(run_of(cursor, curve.bids, 4 * STEPS, loading), curve.wins, 4 * STEPS, loading)
    cursor = run_of(run_of(cursor, curve.told_wins, 4 * STEPS, loading), curve.told_losses, 4 * STEPS, loading)
    cursor = run_of(run_of(cursor, curve.chance, 4 * STEPS, loading), curve.best, STEPS, loading)
    cursor = half_word(half_word(cursor, &curve.won_told, loading), &curve.lost_told, loading)
    cursor = half_word(half_word(cursor, &curve.fresh, loading), &curve.fit_at, loading)
    return half_word(half_word(cursor, &curve.shortfall, loading), &curve.wander, loading)


cdef char* each_shader_row(char* cursor, const char* end, Shader* shader, const Holds* holds, bint loading) except NULL:
    """Its turns and open tag, each hold's tag, and the segments: each with a flag for every curve that follows."""
    cdef int64_t id, number, count = shader.segment_count, present, index
    cdef Segment* segment
    require(end - cursor >= 24 + TAG_BYTES * (holds.next_id - holds.oldest), "learned bids")
    cursor = each_tag_field(word(word(cursor, &count, loading), &shader.turns, loading), &shader.open, loading)
    for id in range(holds.oldest, holds.next_id):
        cursor = each_tag_field(cursor, tag_of(holds, id), loading)
    require(0 <= count <= 256 and 0 <= shader.turns < 1 << 62 and room_for_segments(shader, count), "segments")
    for number in range(count):
        segment, present = &shader.segments[number], 0
        for index in range(CLASSES + 1):
            present |= <int64_t>(segment.curves[index] != NULL) << index
        require(end - cursor >= 24, "segments")
        cursor = word(word(word(cursor, &segment.first_step, loading), &segment.centre, loading), &present, loading)
        require(not present or 16 <= segment.first_step <= 16000, "curves")
        for index in range(CLASSES + 1):
            if present >> index & 1:
                if loading:
                    segment.curves[index] = <Curve*>malloc(sizeof(Curve))
                require(end - cursor >= CURVE_BYTES and segment.curves[index] != NULL, "curves")
                cursor = each_curve_field(cursor, segment.curves[index], loading)
    return cursor


cdef int64_t shader_bytes(const Shader* shader, const Holds* holds) noexcept nogil:
    cdef int64_t size = 24 + TAG_BYTES * (holds.next_id - holds.oldest) + 24 * shader.segment_count, number, index
    for number in range(shader.segment_count):
        for index in range(CLASSES + 1):
            size += CURVE_BYTES * (shader.segments[number].curves[index] != NULL)
    return size


cdef int64_t forecast_bytes(const Forecast* forecast) noexcept nogil:
    cdef int64_t profile = 0 if forecast.traffic.profile == NULL else HOUR_BYTES * WEEK_HOURS
    return forecast.cohort_count * COHORT_BYTES + DELAY_BINS * BIN_BYTES + profile


cdef int64_t array_bytes(const Holds* holds, int64_t past_days) noexcept nogil:
    return (holds.next_id - holds.oldest) * SLOT_BYTES + past_days * DAY_BYTES + billed_bytes_needed(holds)


cdef tuple export_state(const Account* live, tuple memory):
    """The numbers by key, and the arrays end to end: slots, past days, the forecast's rows, billed bits, learned bids.

    Making other Python objects can let another thread run, so the arrays are copied first.
    """
    cdef Account account = live[0]
    cdef Holds* holds = &account.holds
    cdef bint forecasting = account.forecast != NULL and account.forecast.cohort_count > 0
    cdef Forecast forecast
    cdef int64_t size = array_bytes(holds, account.past_day_count)
    if forecasting:
        forecast = account.forecast[0]
        size += forecast_bytes(&forecast)
    cdef ReturnLimit limit
    cdef Conversions conversions
    if account.pacer.limit != NULL:
        limit = account.pacer.limit[0]
        if limit.conversions != NULL:
            conversions, limit.conversions = limit.conversions[0], &conversions
    if account.pacer.shader != NULL:
        size += shader_bytes(account.pacer.shader, holds)
    cdef bytes arrays = PyBytes_FromStringAndSize(NULL, size)
    cdef char* cursor = PyBytes_AS_STRING(arrays)
    memset(cursor, 0, len(arrays))
    cursor = each_day(each_slot(cursor, holds, False), account.past_days, account.past_day_count, False)
    if forecasting:
        cursor = each_forecast_row(cursor, &forecast, False)
    if holds.billed_bytes:
        memcpy(cursor, holds.billed, min(billed_bytes_needed(holds), holds.billed_bytes))
    if account.pacer.shader != NULL:
        cursor += billed_bytes_needed(holds)
        each_shader_row(cursor, PyBytes_AS_STRING(arrays) + size, account.pacer.shader, holds, False)
    cdef Fields fields = keyed({"forecasting": forecasting, "limit": {}}, False)
    if account.pacer.limit != NULL:
        each_limit_field(keyed(fields.stored["limit"], False), &limit)
    each_field(fields, &account, holds, memory)
    if forecasting:
        fields.stored["profile"] = forecast.traffic.profile != NULL
        each_forecast_field(fields.part("forecast"), &forecast)
    return fields.stored, arrays


cdef int check(Account* account) except -1:
    """Work out what follows from the stored fields, and hold the whole to the invariants of any other change."""
    require(-1e6 < account.run.first_day < 3e6, "first day")
    if account.timed:
        number_days_from(account, account.run.first_day)
    account.today.ticks_per_unit = account.pacer.ledger.ticks_per_unit
    require(account.pacer.rule != THROTTLE or 0.0 <= account.pacer.learner.memory.coin < 1.0, "coin")
    require(is_sound(account), "state")
    set_divisor(account.pacer.rule, &account.pacer.learner)
    note_reach(account)
    count_week(account)
    recount_held(account)
    return 0


cdef int64_t import_forecast(Fields fields, Account* account, bint profile) except -1:
    """Returns the size of its rows."""
    if account.forecast == NULL:  # that of a horizon's batches
        account.forecast = <Forecast*>calloc(1, sizeof(Forecast))
        if account.forecast == NULL:
            raise MemoryError()
    cdef Forecast* forecast = account.forecast
    each_forecast_field(fields.part("forecast"), forecast)
    require(forecast.cohort_count <= COHORTS, "forecast")
    if not room_for_cohorts(forecast, forecast.cohort_count):
        raise MemoryError()
    if profile:
        forecast.traffic.profile = <Profile*>malloc(sizeof(Profile))
        if forecast.traffic.profile == NULL:
            raise MemoryError()
    return forecast_bytes(forecast)


cdef int import_state(Account* account, tuple memory, dict state, bytes arrays) except -1:
    """Fill a newly opened account. A checksum can be forged, so nothing that indexes memory is trusted."""
    cdef Fields fields = keyed(state, True)
    cdef Holds ids
    each_field(fields, account, &ids, memory)
    cdef Ledger* ledger = &account.pacer.ledger
    cdef int64_t days = account.past_day_count, capacity = 4, id
    require(ids.remembered <= ids.marked_id <= ids.oldest <= ids.next_id < 1 << 56, "hold ids")
    cdef bint forecasting = bool(state["forecasting"])
    cdef int64_t size = import_forecast(fields, account, state["profile"]) if forecasting else 0
    require(ids.remembered % 8 == 0 and days <= len(arrays) >= size + array_bytes(&ids, days), "length")
    if account.pacer.limit != NULL:
        each_limit_field(keyed(state["limit"], True), account.pacer.limit)

    cdef Holds* holds = &account.holds
    cdef double held = 0.0
    while capacity < ids.next_id - ids.oldest:
        capacity *= 2
    account.past_days = <Day*>malloc(days * sizeof(Day) + 1)
    if not (account.past_days and resize_ring(holds, capacity) and resize_billed(holds, billed_bytes_needed(&ids))):
        raise MemoryError()
    holds.next_id, holds.oldest, holds.remembered = ids.next_id, ids.oldest, ids.remembered
    holds.marked_id, holds.marked_time = ids.marked_id, ids.marked_time
    cdef char* cursor = each_day(each_slot(PyBytes_AS_STRING(arrays), holds, True), account.past_days, days, True)
    if forecasting:
        cursor = each_forecast_row(cursor, account.forecast, True)
    cursor = run_of(cursor, holds.billed, holds.billed_bytes, True)
    cdef const char* end = PyBytes_AS_STRING(arrays) + len(arrays)
    if account.pacer.shader != NULL:
        cursor = each_shader_row(cursor, end, account.pacer.shader, holds, True)
    require(cursor == end, "length")
    cdef Slot* slot
    for id in range(ids.oldest, ids.next_id):
        slot = slot_of(holds, id)
        held += slot.price * (1.0 if signbit(slot.value) else account.hold_fraction) * ledger.ticks_per_unit
        require(0.0 <= slot.price * ledger.ticks_per_unit <= 1.1e18 and held <= 1.1e18, "holds")
        require((id > ids.oldest or slot.price > 0.0) and slot.value == slot.value and slot.time == slot.time, "holds")
    return check(account)


cdef int copy_money(Fields fields, Account* account) except -1:
    """The exact part of an account that has no holds, packed. It loads only into a newly opened one."""
    each_money_field(fields, account)
    require(account.past_day_count < MOST_DAYS, "days")
    cdef char* days = fields.span(account.past_day_count * DAY_BYTES)
    if fields.loading:
        account.past_days = <Day*>malloc(account.past_day_count * sizeof(Day) + 1)
        if account.past_days == NULL:
            raise MemoryError()
    each_day(days, account.past_days, account.past_day_count, fields.loading)
    return check(account) if fields.loading else 0


cdef int copy_forecasts(Fields fields, Account* account) except -1:
    """All the rest of it, likewise."""
    cdef bint profile = account.timed and account.forecast.traffic.profile != NULL
    each_learned_field(fields, account, ANY_MEMORY)
    if account.pacer.limit != NULL:
        each_limit_field(fields, account.pacer.limit)
    if account.timed:
        fields.flag("profile", &profile)
        if fields.loading:
            import_forecast(fields, account, profile)
        else:
            each_forecast_field(fields, account.forecast)
        each_forecast_row(fields.span(forecast_bytes(account.forecast)), account.forecast, fields.loading)
    return check(account) if fields.loading else 0
