# Every tuned figure of the forecasts. A "period" is that of a budget that renews, or else the flight or horizon.
#
# A figure with no reason of its own was chosen on seeds 0 to 1,199 of benchmarks/test_sweep.py, which reports on
# other seeds. docs/architecture.md says how to change one.

cdef extern from *:
    # Rounds
    const double ROUNDS_PER_PERIOD "2000.0"  # so short that λ barely moves in one
    const double MOST_ROUNDS "10000.0"       # in a period: those of a given step, and of a day before any forecast
    const double AUCTIONS_PER_ROUND "32.0"   # a round with fewer goes on, since it would have nothing to learn from
    const double LONGEST_ROUND "0.005"       # of a period
    const double SHORTEST_ROUND "1e-5"       # of a period, or of a day if that is shorter
    const double SHARE_OF_AGE "0.25"         # the longest round, while all is new
    const double SHARE_OF_REST "0.1"         # of the day's time or money, the most in one round as the end nears
    const double SURGE "4.0"                 # times the bids or bills expected of a round, which end it at once
    const double SURGE_SLACK "4.0"           # and so many usual ones more, which chance alone may bring

    # Starting cold
    const double FIRST_AUCTIONS "5.0"        # are bid in full, unless a bill comes sooner
    const double ONE_TIME_AUCTIONS "16.0"    # or this many, if the clock has not moved
    const double FIRST_RISK "0.005"          # of a day's money, or the flight's if less: what may be bid in full
    const double COLD_POWER "0.65"           # λ starts at (value to come ÷ budget) to this power, which errs high
    const double GUESSED_PACE "0.5"          # of an even spend: the least that a guess plans for
    const double URGENT_RISK "0.1"           # of the budget. If so much is bid already,
    const double URGENT_DEMAND "1000.0"      # and so many budgets' worth is on its way, even fewer are,
    const double URGENT_SECONDS "0.1"        # once the clock has moved this far
    const double PATIENT_BILLS "10.0"        # with no bill, λ comes down to 1 in the time that so many were due,
    const double PATIENT_HOLDS "4.0"         # or in so many times hold_seconds if that is longer,
    const double MOST_PATIENCE "0.5"         # but in this share of a period at most
    const double COLD_FALL "0.7"             # of log λ in one round, which matters if the rounds are batches
    const double COLD_BATCH "100.0"          # a first batch of fewer auctions bids their values
    const double USUAL_BATCHES "48.0"        # a cold flight's first batch is taken to be one of a day's half hours

    # Outliers
    const double GIANT "10.0"                # times the usual: a value or a bid that is no guide to the rest
    const double ABSURD "1e5"                # times a giant: a value that is bid as a giant. Real logs reach 300.
    const double GIANT_BILL "30.0"           # times the usual: the most that one bill teaches
    const double GIANT_SHARE "0.25"          # of what is left: the most that a giant may bid, early in a period

    # Delays
    const double FEW_BILLS "10.0"            # fewer could all be quick by chance
    const double TRIAL_SHARE "0.05"          # of all the bills: if the first few are less, they may be of a trial
    const double FRONTIER "0.7"              # of the oldest bid's age: a delay this long suggests longer ones to come
    const double LATE_BILLS "20.0"           # show that bills outlast their holds as a rule

    # Costs
    const double MEMORY_SHARE "0.5"          # of the bills to come: how many are remembered
    const double LEAST_STAKE "0.2"           # of the budget, which is always taken to be left in counting those
    const double FEWEST_BILLS "30.0"         # remembered: the cost is then known to about a quarter
    const double MOST_BILLS "2000.0"         # and here λ to under 2%, which costs under 0.1% of the value
    const double FADED "8.0"                 # memories back, a cohort weighs under 1/2,000, and no longer counts
    const double PRIOR_BILLS "0.5"           # that the last estimate counts for: Jeffreys's prior for a rate
    const double NEARNESS "2.0"              # a cohort's weight falls off at a distance of 1/√(this × k) in log λ
    const double USUAL_STEEPNESS "2.0"       # k, until bills show it. Real logs have from 0.4 to 7.6.
    const double LEAST_STEEPNESS "1.0"       # in a flatter market it takes smaller steps than it might
    const double MOST_STEEPNESS "10.0"       # a little above AuctionNet's, the steepest market that we know
    const double STEEPNESS_DOUBT "0.3"       # the standard deviation of log k about what the payments suggest
    const double PAYMENTS_KEPT "200.0"       # bills, whose prices are compared with their bids
    const double WHOLE_PRICE "0.95"          # of its bid: a bill for more is taken to be at first price
    const double NARROW_WIN "0.8"            # of the bid: near enough to give the slope here, with bills enough to
    const double FIRST_PRICE_SHARE "0.5"     # of the bills. At second price, even the steepest market has fewer such.
    const double OUT_OF_LINE "4.0"           # standard deviations: bills that far over the usual can be unlearned

    # Steering
    const double DESCENT "0.4"               # how far log λ may fall into the unknown before the result shows
    const double FEEDBACK_BILLS "5.0"        # that it takes to show
    const double SLOW_BILL_CARE "4.0"        # automatic holds descend half as fast if bills take 1/this of a period
    const double LEAST_PACE "0.01"           # of an even spend: what is planned for even when nothing is left
    const double MARGIN "1.0"                # standard deviations of the pending spend, which automatic holds add
    const double RISKY_SHARE "0.15"          # of a day's money: automatic holds keep all of a larger bid,
    const double RISKY_BIDS "4.0"            # if it is also so many times the usual, and so both rare and likely to win
    const double BATCH_MARGIN "2.0"          # likewise for a batch, which has no later round to make up in
    const double CHOKED_SHARE "0.25"         # of the auctions: if more find the money held, that is a trouble
    const double NEARLY_SPENT "0.01"         # of a day's money: with less, a campaign's caller may leave it out
    const double WORTH_WARNING "0.05"        # of a day's money: with less left, holds that choke it do not matter

    # Values
    const double JUMP "0.9"                  # in log value, so 2.5 times. Bills teach any smaller change.
    const double JUMP_ERRORS "5.0"           # standard errors, which chance passes less than once in a million
    const double JUMP_VALUES "8.0"           # the fewest that can show a jump, so that a few outliers do not
    const double MIXED_VARIANCE "5.0"        # times the usual, plus 1: a round with more has a jump inside it
    const double MOST_VARIANCE "100.0"       # of log value. Only absurd values have more, and must not hide their end.
    const double VALUES_KEPT "256.0"         # they give the level to a sixteenth of the values' spread
    const double MOST_JUMPS "3.5"            # in recent times: two are an upset and its end, and more are a pattern
    const double JUMP_MEMORY "0.25"          # of a period: how long those times are

    # The recent rate of auctions
    const double RATE_WINDOW "0.007"         # of a period: ten minutes of a day
    const double RATE_AUCTIONS "200.0"       # the fewest behind a recent mean, which is then known to 7%
    const double GAP_AUCTIONS "8.0"          # by chance, a wait is as long as this many usual ones once in 3,000
    const double ROUGH_AUCTIONS "32.0"       # with fewer, the rate is too rough to tell a short gap by
    const double LATE_START "7.0"            # windows, or an hour if less: a first gap so long is no guide to the rate
    const double NEW_RATE "2.0"              # times the recent rate, or as far under: more than chance
    const double LASTING "0.25"              # of the window: for so long, that is a new rate and not a burst
    const double GAP_WINDOWS "20.0"          # that gaps are remembered for, so that one that recurs is met again

    # The hours of the week
    const double QUIET_RATIO "4.0"           # an hour with under 1/this of the mean rate gets less than its share
    const double WATCHED_SECONDS "600.0"     # less of an hour says too little of it
    const double DOUBTED_SHARE "0.6"         # for a time of day that was seen once and was quiet: more likely an outage
    const double LONGEST_WEEKEND "72.0"      # hours: from Friday's close to Monday's opening is 64
    const double LAUNCH "20.0"               # times the busiest hour so far: what came before was not real traffic
    const double LEVEL_SECONDS "7200.0"      # how long it takes to believe that traffic has left its profile
    const double TRICKLE "0.02"              # of the mean rate: so much more than expected is still a quiet hour

    # Conversions. The "scale" is the flight or horizon, or four weeks if that is shorter.
    const double LONGEST_SCALE "2419200.0"   # seconds. Its half is the slowest mean delay that is tried.
    const double TRUSTED_CONVERSIONS "30.0"  # that the predictions count for: they are taken to be right to a fifth,
    const double TRUSTED_ERRORS "3.0"        # unless the conversions are so many standard errors off
    const double DELAY_PRIOR "8.0"           # that they count for in choosing a delay, so that a bias is no delay
    const double DELAY_CAUTION "2.0"         # tempers the delays' likelihoods, since real delays follow none exactly
    const double MOST_TELLING "2.0"          # in log likelihood: the most that one span counts against a delay
    const double SPANS_KEPT "0.85"           # of the spans before, at each new one, to compare the next with
    const double SILENT_CONVERSIONS "15.0"   # due, and none came: by chance, once in three million
    const double LOST_SHARE "0.25"           # of what was due: a report of less after a silence is not a lot
    const double LOT_SLACK "1.25"            # times the last gap between lots, after which the next is overdue
    const double SPAN_SHARE "0.1"            # of the past: the length of a span
    const double SHORTEST_SPAN "0.004"       # of the scale: a few hours of a month, in which any lot is uploaded
    const double RECENT_SHARE "0.25"         # of the past: how far back the recent calibration looks

    # A limit on return. These were chosen on synthetic campaigns, three iPinYou logs and AuctionNet's simulator.
    const double FIRST_TRUST "0.1"           # of the budget: what may be spent on predictions with no value reported,
    const double LATER_TRUST "0.15"          # and how much more by the end, so that no doubt stops it for good
    const double UNLUCKY_CONVERSIONS "5.0"   # or so many, if their value is given: by chance, none comes once in 150
    const double STARVED "0.3"               # of an even spend: with less, it learns too slowly of its predictions,
    const double PROOF_RAISE "1.0"           # and bids higher by up to so many times its bids,
    const double PROOF_SHARE "0.02"          # once this share of the flight has passed,
    const double PROOF_WINS "1000.0"         # but not once so many wins have brought nothing
    const double OPTIMISM "2.0"              # standard errors that a bid adds to the calibration, falling to 0
    const double HOPE_SHARE "0.5"            # of that, which is added to the value won too
    const double PENDING_DOUBT "0.5"         # standard errors of the value to come, which may not be spent before it
    const double PENDING_SHARE "0.5"         # and the share of it besides, falling to 0 at the end
    const double LAST_STRETCH "0.02"         # of the whole: what is always taken to be left
    const double HASTE "2.0"                 # slack is used up so many times too fast, since higher bids bring more
    const double PAID_WINS "10.0"            # that are taken to have paid their whole bids, before any has been seen
    const double RECENT_WINS "2.0"           # a win weighs as its number to this power, so the last third count most
    const double CREDIT "0.15"               # of the spend: how far it may be behind the limit until half way,
    const double REPAYABLE "0.5"             # or this share of what wins leave unpaid of their bids, if that is more
    const double CREDIT_DOUBT "2.0"          # times the value that may not be spent yet, which comes off that credit
    const double MOST_REPAYING "1.25"        # one that pays its whole bids goes so much lower than breaks even at most
    const double NEWTON_STEPS "4.0"          # for a divisor. A batch can move it by a factor of e in each.
    const double LAST_STEP "0.01"            # after a smaller one, the divisor is right to a thousandth
    const double SMALL_WIN "0.002"           # of the spend so far: a win that barely moves the divisor,
    const double WINS_PER_STEP "32.0"        # so it is worked out once in up to so many, to keep a bill quick
    const double STALL_RUNS "20.0"           # times the usual run of losses: by chance, once in e²⁰
    const double LOOK_AUCTIONS "64.0"        # the fewest between two looks at a stall
    const double REFIT_SHARE "0.005"         # of all value: so much news calls for a new calibration,
    const double REFIT_CONVERSIONS "8.0"     # and so do this many
