"""Reads a config into the kernel's plain numbers, to open an account with or to change its terms."""

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport int64_t
from libc.stdlib cimport calloc
from libc.string cimport memset

from pacer._kernel.account cimport catch_up_days, pass_time
from pacer._kernel.calendar cimport DAY, Renewal, Timetable
from pacer._kernel.campaign cimport start_round
from pacer._kernel.forecast.state cimport Forecast
from pacer._kernel.forecast.tuning cimport LONGEST_SCALE
from pacer._kernel.limit cimport ReturnLimit
from pacer._kernel.rules cimport MOST_SETTINGS, RULE_COUNT, Rule
from pacer._kernel.shading cimport Tag
from pacer._kernel.terms cimport Extras, Terms, start_pacer
from pacer._kernel.transition cimport NO_MEMORY, UNSOUND, Outcome, equip, transition

from datetime import UTC, datetime
from weakref import WeakValueDictionary

from pacer._agent.calendar import calendar_of, period_count
from pacer.config import BUDGETS, RENEWING, has_plan, renewal_of
from pacer.errors import AmountError
from pacer.flight import Flight
from pacer.rules import RULES

cdef dict RULE_NUMBERS = dict(zip(RULES, range(1, RULE_COUNT), strict=True))
cdef tuple PLANNED = (*BUDGETS, "flight", "horizon", "pace")
cdef tuple RENEWALS = (None, *RENEWING)
cdef double LAST_TIME = 1e11  # that a caller may give
cdef object SCHEDULES = WeakValueDictionary()


@cython.final
cdef class Schedule:
    """Owns a timetable's memory. Agents on equal flights share one."""

    cdef Timetable table
    cdef object arrays
    cdef readonly object flight
    cdef object __weakref__

    def __cinit__(self, flight):
        calendar = calendar_of(flight)
        self.flight, self.arrays = flight, (calendar.changes, calendar.offsets, calendar.sums)
        self.table = Timetable(
            calendar.start, calendar.end, calendar.first_day, period_count(flight) - 1,
            first_of(calendar.changes), first_of(calendar.offsets), first_of(calendar.sums),
            len(calendar.changes), flight.end is None, flight.traffic == "learn",
        )


cdef const double* first_of(object array) except? NULL:
    cdef size_t address = 0 if array is None else array.buffer_info()[0]
    return <const double*>address


cdef Schedule all_time():
    """Its days are those of UTC."""
    cdef Schedule schedule = Schedule(Flight(datetime.fromtimestamp(0, UTC), None))
    schedule.flight, schedule.table.end, schedule.table.last_period = None, LAST_TIME, <int64_t>(LAST_TIME / DAY)
    return schedule


cdef Schedule NO_FLIGHT = all_time()


cdef Schedule schedule_of(object config):
    if (flight := config.flight) is None:
        return None if config.horizon else NO_FLIGHT
    # Not the flight itself: a key is hashed again as the interpreter exits, when Python 3.14 cannot read a datetime.
    key = flight._key()
    return SCHEDULES.get(key) or SCHEDULES.setdefault(key, Schedule(flight))


cdef double or_infinity(object limit) except -1.0:
    return INFINITY if limit is None else limit


cdef Terms terms_of(object config, Schedule schedule) except *:
    cdef Terms terms
    renewal = renewal_of(config)
    memset(&terms, 0, sizeof(Terms))
    terms.renewal, terms.pace = <Renewal><int>RENEWALS.index(renewal), config.pace
    terms.paced_budget = or_infinity(getattr(config, renewal or "budget"))
    terms.amounts = Amounts(
        or_infinity(config.budget),
        min(or_infinity(config.daily_cap), terms.paced_budget if renewal else INFINITY),
        config.target_spend,
        config.effective_step_size,
        min(config.effective_max_multiplier, MOST_MULTIPLIER),
        config.horizon or 0.0,
    )
    terms.recipe, terms.planned, terms.flightless = recipe_of(config), has_plan(config), schedule is NO_FLIGHT
    terms.automatic_holds, terms.stops_unbilled = config.hold_fraction == "auto", config.stop_without_bills
    terms.step_scale = config.step_scale if config.step_size is None else 0.0
    terms.hold_seconds, terms.memory_seconds = config.hold_seconds, config.memory_seconds
    terms.hold_fraction = 0.0 if terms.automatic_holds else config.hold_fraction
    if schedule is not None:
        terms.table = schedule.table
    return terms


cdef Recipe recipe_of(object config) except *:
    cdef Recipe recipe
    recipe.rule, recipe.extras = <Rule><int>RULE_NUMBERS[config.algorithm], extras_of(config)
    recipe.budget, recipe.multiplier = config.budget or 0.0, config.initial_multiplier
    recipe.max_value, recipe.max_bid = or_infinity(config.max_value), or_infinity(config.max_bid)
    for index, name in enumerate(RULES[config.algorithm].settings[:MOST_SETTINGS]):
        recipe.settings[<int>index] = getattr(config, name)
    return recipe


cdef Extras extras_of(object config) except *:
    flight, ratio = config.flight, config.effective_return_on_spend
    length = config.horizon or INFINITY
    if ratio and flight is not None and flight.end is not None:
        length = flight.end.timestamp() - flight.start.timestamp()
    budget = or_infinity(config.budget)
    if ratio and (renewal := renewal_of(config)):
        renewals = max(min(length, LONGEST_SCALE) / DAY / RENEWING[renewal], 1.0)
        budget = min(getattr(config, renewal) * renewals, config.budget or INFINITY)
    return Extras(
        ratio or 0.0, config.value_per_action or 0.0, budget, length, config.horizon is None,
        config.bid_shading is not None, config.bid_shading == "surplus",
    )


cdef int configure(Pacer* pacer, const Recipe* recipe, const Amounts* amounts) except -1:
    """A pacer with no account. The caller frees it with `close_pacer`, even if this fails."""
    start_pacer(pacer, recipe, amounts)
    if not equip(pacer, &recipe.extras, 0.0):
        raise MemoryError()
    return 0


cdef void* allocated(size_t size) except NULL:
    cdef void* memory = calloc(1, size)
    if memory == NULL:
        raise MemoryError()
    return memory


cdef void begin(Account* account) noexcept:
    account.holds.next_id = account.holds.oldest = account.run.unbilled_id = 1
    account.run.clock = account.holds.marked_time = -INFINITY
    account.lease_end = INFINITY
    start_round(account)


cdef object open_account(Account* account, object config):
    """Set up a zeroed account. The caller keeps the result alive for as long as the account."""
    cdef Schedule schedule = schedule_of(config)
    cdef Terms terms = terms_of(config, schedule)
    cdef Change change = no_change()
    start_pacer(&account.pacer, &terms.recipe, &terms.amounts)
    begin(account)
    change.terms, change.opening = &terms, True
    make_change(account, &change)
    return schedule


cdef int open_like(Account* account, const Account* model) except -1:
    """Set up a zeroed account with another's settings, tick and multiplier, but no money. It reads no config."""
    cdef const ReturnLimit* limit = model.pacer.limit
    cdef Extras extras = Extras(0.0, 0.0, 0.0, 0.0, model.timed, model.pacer.shader != NULL, False)
    if limit != NULL:
        extras.ratio, extras.action = limit.ratio, limit.action
        extras.budget, extras.length = limit.budget, limit.length
    extras.for_surplus = extras.shades and model.pacer.shader.for_surplus
    account.pacer.rule, account.pacer.learner = model.pacer.rule, model.pacer.learner
    account.pacer.ledger.ticks_per_unit = account.today.ticks_per_unit = model.pacer.ledger.ticks_per_unit
    if not equip(&account.pacer, &extras, 0.0):
        raise MemoryError()
    begin(account)
    if extras.shades:
        account.holds.tags = <Tag*>allocated(sizeof(Tag))
    if model.timed:
        account.forecast = <Forecast*>allocated(sizeof(Forecast))
    account.timed, account.daily, account.renewal = model.timed, model.daily, model.renewal
    account.planned, account.flightless = model.planned, model.flightless
    account.pace, account.pacer.max_bid = model.pace, model.pacer.max_bid
    account.automatic_holds, account.stops_unbilled = model.automatic_holds, model.stops_unbilled
    account.budget, account.day_limit = model.budget, model.day_limit
    account.step_scale, account.paced_budget = model.step_scale, model.paced_budget
    account.hold_seconds, account.hold_fraction = model.hold_seconds, model.hold_fraction
    account.memory_seconds, account.table = model.memory_seconds, model.table
    account.run.first_day, account.run.tick_pinned = model.run.first_day, model.run.tick_pinned
    return 0


cdef Change no_change() noexcept:
    cdef Change change
    memset(&change, 0, sizeof(Change))
    return change


cdef int make_change(Account* account, const Change* change) except -1:
    cdef Outcome outcome = transition(account, change)
    if outcome == NO_MEMORY:
        raise MemoryError()
    if outcome == UNSOUND:
        raise AmountError("The campaign's money cannot be counted on these terms, so nothing was changed.")
    return 0


cdef object amend(Account* account, object before, object config, Change change, double now):
    """Make the change, and take on another config with it. Keep the result alive, as above.

    It reads all of the config first, so that no other thread can meet an account that is half changed.
    """
    cdef Schedule schedule = schedule_of(config)
    cdef Terms terms = terms_of(config, schedule)
    change.terms = &terms
    change.new_rule = differ(before, config, ("algorithm", *RULES[config.algorithm].settings))
    change.new_start = before.initial_multiplier != config.initial_multiplier
    change.new_plan |= differ(before, config, PLANNED)
    change.new_hours = hours_of(before.flight) != hours_of(config.flight)
    if account.timed:
        catch_up_days(account, now)  # a day that has ended closes on its old terms
    elif schedule is not None:
        pass_time(account, now)
    make_change(account, &change)
    return schedule


cdef bint differ(object before, object config, tuple names) except -1:
    return any([getattr(before, name) != getattr(config, name) for name in names])


cdef object hours_of(object flight):
    """What the hours of the week and their weights depend on."""
    return flight and (flight.start.tzinfo, flight.traffic if isinstance(flight.traffic, tuple) else None)
