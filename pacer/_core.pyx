"""The live agent. Its hot calls stay in C, and check everything before they change anything."""

cimport cython
from libc.float cimport DBL_MAX
from libc.math cimport INFINITY, isfinite
from libc.stdint cimport int64_t
from libc.string cimport memset

from pacer._ledger cimport book, can_book, from_ticks, open_ledger
from pacer._rules cimport ADAM, MU, OFTRL, OGD, OMD, SGD, learn, paced_bid, step

from pacer.config import AgentConfig
from pacer.errors import AmountError, UsageError

cdef dict RULES = {"sgd": SGD, "ogd": OGD, "omd": OMD, "oftrl": OFTRL, "adam": ADAM, "mu": MU}


cdef int configure(Pacer* pacer, object config) except -1:
    cdef Learner* learner = &pacer.learner
    memset(pacer, 0, sizeof(Pacer))
    pacer.rule = RULES[config.algorithm]
    open_ledger(&pacer.ledger, config.budget)
    learner.multiplier = learner.anchor = config.initial_multiplier
    learner.max_value = INFINITY if config.max_value is None else config.max_value
    learner.target_spend = config.target_spend
    learner.step_size = config.effective_step_size
    learner.max_multiplier = min(config.effective_max_multiplier, DBL_MAX)
    learner.lag_step_size = -config.optimism * learner.step_size
    return 0


cdef object bad_amount(str name, double amount):
    if 0.0 <= amount <= DBL_MAX:
        return AmountError(f"{name}={amount!r} is too far beyond the budget to be booked. Check its unit.")
    return AmountError(f"{name} must be a finite number, 0 or more, but is {amount!r}.")


@cython.final
cdef class Agent:
    """Paces one campaign's budget over `horizon` auctions.

    Call `bid`, then `observe`, once for each auction. The keywords are the fields of `AgentConfig`.
    """

    cdef Pacer pacer
    cdef bint awaiting  # a bid has not been observed yet
    cdef double open_bid
    cdef readonly object config
    cdef readonly int64_t auctions
    cdef readonly int64_t over_bid_bills

    def __init__(self, budget, horizon, **settings):
        if self.config is not None:
            raise UsageError("This agent is already set up. Make a new Agent instead.")
        config = AgentConfig(budget=budget, horizon=horizon, **settings)
        configure(&self.pacer, config)
        self.config = config

    @staticmethod
    def from_config(config):
        """An agent with these settings."""
        if not isinstance(config, AgentConfig):
            raise TypeError(f"config must be an AgentConfig, but is a {type(config).__name__}.")
        return Agent(**dict(config))

    def bid(self, double value):
        """The bid for an auction worth `value`: value/(1+μ), cut to what remains. 0.0 means no bid."""
        return self.place("value", value)

    def bid_per_click(self, double value_per_click):
        """The most to pay for a click, where the exchange applies a click rate that you cannot see.

        Follow it with `observe`: the price of the click, or 0.0 if there was none.
        """
        return self.place("value_per_click", value_per_click)

    def observe(self, double spend, prediction=None):
        """Book what the last bid cost, 0.0 for a loss, and learn from it.

        For `omd` and `oftrl`, `prediction` is your guess at the next round's target_spend − spend.
        """
        cdef double predicted = 0.0 if prediction is None else self.checked_prediction(prediction)
        cdef Learner* learner = &self.pacer.learner
        if not can_book(&self.pacer.ledger, spend):
            raise bad_amount("spend", spend)
        if not self.awaiting:
            raise UsageError("observe() has no bid to go with. Call bid() first, then observe() once.")
        self.awaiting = False
        if self.pacer.ledger.remaining > 0.0:
            if prediction is None:
                learn(self.pacer.rule, learner, spend)
            else:
                step(self.pacer.rule, learner, learner.target_spend - spend, predicted)
        if spend > 0.0:
            self.over_bid_bills += spend > self.open_bid
            book(&self.pacer.ledger, spend)

    cdef inline double place(self, str name, double value) except -1.0:
        if not 0.0 <= value <= DBL_MAX:
            raise bad_amount(name, value)
        if self.awaiting:
            if self.open_bid > 0.0:
                raise UsageError(
                    f"The last bid, {self.open_bid!r}, has no outcome yet. "
                    "Call observe(spend) before the next bid; observe(0.0) is a loss."
                )
            # No bid was placed, so the outcome is known without the caller's word.
            if self.pacer.ledger.remaining > 0.0:
                learn(self.pacer.rule, &self.pacer.learner, 0.0)
        self.awaiting = True
        self.auctions += 1
        self.open_bid = paced_bid(&self.pacer.learner, value, self.pacer.ledger.remaining)
        return self.open_bid

    cdef double checked_prediction(self, double prediction) except? -1.0:
        if self.pacer.rule != OMD and self.pacer.rule != OFTRL:
            raise UsageError(f"Only omd and oftrl take a prediction; this agent runs {self.config.algorithm}.")
        if not isfinite(prediction):
            raise AmountError(f"prediction must be a finite number, but is {prediction!r}.")
        return prediction

    @property
    def multiplier(self):
        """μ. The agent bids value/(1+μ)."""
        return self.pacer.learner.multiplier

    @property
    def spent(self):
        """Everything booked so far."""
        return from_ticks(&self.pacer.ledger, self.pacer.ledger.spent_ticks)

    @property
    def remaining(self):
        """What may still be spent; never below 0."""
        return self.pacer.ledger.remaining

    def __repr__(self):
        return (
            f"<Agent {self.config.algorithm}: spent {self.spent:g} of {self.config.budget:g}, "
            f"multiplier {self.multiplier:.4g}>"
        )
