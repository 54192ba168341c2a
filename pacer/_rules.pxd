# The update rules: the one copy that live agents and every replay path run.
#
# In the formulas μ is the multiplier, ε the step size, ρ the target spend, z the spend, g = ρ − z the
# underspend, and P clips to [0, max_multiplier].

from libc.math cimport sqrt


cdef enum Rule:
    FIXED  # never learns: logged bids, and bidding with no pacing
    SGD
    OGD
    OMD
    OFTRL
    ADAM
    MU


# All doubles, so that the replay can lay many learners out field by field for its vector paths.
cdef struct Learner:
    # What a rule may change.
    double multiplier
    double previous_underspend  # ogd
    double anchor               # omd: μ̂; oftrl: the warm start less εΣg
    double mean                 # adam: moving average of g
    double mean_square          # adam: moving average of g²
    double mean_weight          # adam: 1 − β₁ᵗ
    double square_weight        # adam: 1 − β₂ᵗ
    # Settings, from max_value on.
    double max_value
    double target_spend
    double step_size
    double max_multiplier
    double optimism             # ogd: −ε′/ε


cdef inline double lesser(double a, double b) noexcept nogil:
    """One machine instruction, unlike fmin. A NaN in `a` gives `b`."""
    return a if a < b else b


cdef inline double greater(double a, double b) noexcept nogil:
    return a if a > b else b


cdef inline double project(const Learner* learner, double multiplier) noexcept nogil:
    return lesser(greater(multiplier, 0.0), learner.max_multiplier)


cdef inline double paced_bid(const Learner* learner, double value, double remaining) noexcept nogil:
    """min(v/(1+μ), remaining), with v cut to max_value."""
    return lesser(lesser(value, learner.max_value) / (1.0 + learner.multiplier), remaining)


cdef inline void sgd_step(Learner* learner, double underspend) noexcept nogil:
    """μ ← P(μ − εg): bid higher after spending under target."""
    learner.multiplier = project(learner, learner.multiplier - learner.step_size * underspend)


cdef inline void ogd_step(Learner* learner, double underspend) noexcept nogil:
    """μ ← P(μ − εg − ε′g_prev), with ε′ in [−ε/2, 0]."""
    learner.multiplier = project(
        learner,
        learner.multiplier - learner.step_size * (underspend - learner.optimism * learner.previous_underspend),
    )
    learner.previous_underspend = underspend


cdef inline void omd_step(Learner* learner, double underspend, double prediction) noexcept nogil:
    """μ̂ ← P(μ̂ − εg); μ ← P(μ̂ − εM), where M predicts the next g."""
    learner.anchor = project(learner, learner.anchor - learner.step_size * underspend)
    learner.multiplier = project(learner, learner.anchor - learner.step_size * prediction)


cdef inline void oftrl_step(Learner* learner, double underspend, double prediction) noexcept nogil:
    """μ ← P(μ₁ − ε(M + Σg)). The sum is never clipped, so old underspend is not forgotten."""
    learner.anchor = learner.anchor - learner.step_size * underspend
    learner.multiplier = project(learner, learner.anchor - learner.step_size * prediction)


cdef inline void adam_step(Learner* learner, double underspend) noexcept nogil:
    """Adam (β₁ = 0.9, β₂ = 0.999) on g, then P. Its guard is 1e-8·ρ, so that it suits any currency."""
    learner.mean = 0.9 * learner.mean + 0.1 * underspend
    learner.mean_square = 0.999 * learner.mean_square + 0.001 * (underspend * underspend)
    # Keeping 1 − βᵗ, not βᵗ, avoids slow subnormal arithmetic after a few thousand rounds.
    learner.mean_weight = 0.9 * learner.mean_weight + 0.1
    learner.square_weight = 0.999 * learner.square_weight + 0.001
    cdef double spread = sqrt(learner.mean_square / learner.square_weight) + 1e-8 * learner.target_spend
    learner.multiplier = project(
        learner, learner.multiplier - learner.step_size * learner.mean / (learner.mean_weight * spread)
    )


cdef inline void mu_step(Learner* learner, double underspend) noexcept nogil:
    """1+μ is multiplied by 1+ε if z > ρ, else divided by it; then P."""
    cdef double shading = 1.0 + learner.multiplier
    cdef double factor = 1.0 + learner.step_size
    learner.multiplier = project(learner, (shading * factor if underspend < 0.0 else shading / factor) - 1.0)


cdef inline void step(Rule rule, Learner* learner, double underspend, double prediction) noexcept nogil:
    if rule == SGD:
        sgd_step(learner, underspend)
    elif rule == OGD:
        ogd_step(learner, underspend)
    elif rule == OMD:
        omd_step(learner, underspend, prediction)
    elif rule == OFTRL:
        oftrl_step(learner, underspend, prediction)
    elif rule == ADAM:
        adam_step(learner, underspend)
    elif rule == MU:
        mu_step(learner, underspend)


cdef inline void learn(Rule rule, Learner* learner, double spend) noexcept nogil:
    """One round, predicting that the next underspend will equal this one."""
    cdef double underspend = learner.target_spend - spend
    step(rule, learner, underspend, underspend)
