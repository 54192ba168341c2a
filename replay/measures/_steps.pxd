from libc.stdint cimport int64_t

from pacer._kernel.ledger cimport Ledger, open_ledger, to_ticks


cdef packed struct Step:
    double ratio
    double value
    int64_t spend_ticks


cdef inline int64_t price_ticks(const Ledger* ledger, double price) noexcept nogil:
    """Prices beyond the budget all count as just beyond it, so that no sum overflows."""
    if price * ledger.ticks_per_unit > 2e18:
        return ledger.budget_ticks + 1
    return min(to_ticks(ledger, price), ledger.budget_ticks + 1)


cdef inline int checked_ledger(Ledger* ledger, double budget) except -1:
    if not (budget == 0.0 or 1e-100 <= budget <= 1e100):
        raise ValueError(f"{budget!r} is not a budget.")
    open_ledger(ledger, budget)
    return 0
