# Alert rules for a bidder that `pacer serve` or `bidder_app` runs. They expect its scrape job to be named pacer.
# Every host reports the whole of a shared campaign, so its figures are taken by max, and never summed.
groups:
  - name: pacer
    rules:
      - alert: PacerBidderDown
        expr: up{job="pacer"} == 0
        for: 2m
        labels: {severity: page}
        annotations:
          summary: "The bidder at {{ $labels.instance }} does not answer."
          description: "Its leases come back by themselves. Bills that were sent to it are lost unless the exchange sends them again."

      - alert: PacerStoreDown
        expr: max(pacer_store_down) > 0
        for: 1m
        labels: {severity: page}
        annotations:
          summary: "The budget store is down, or a campaign is halted."
          description: "Bids stop when the leases run out. If the store answers, pacer status says which campaigns need a person."

      # Partial holds may end a little over, so a campaign that has its own series is allowed 1%.
      - alert: PacerOverspent
        expr: max by (campaign, cause) (pacer_overspent) > 0 unless on (campaign) max by (campaign) (pacer_period_spent{campaign!=""}) <= 1.01 * max by (campaign) (pacer_budget)
        for: 1m
        labels: {severity: page}
        annotations:
          summary: "{{ or $labels.campaign \"A campaign\" }} is past its budget: {{ $labels.cause }}."
          description: "It has stopped bidding. The page Symptoms says what to do about each cause."

      - alert: PacerGroupOverspent
        expr: max by (group) (pacer_group_period_spent) > 1.01 * max by (group) (pacer_group_budget)
        for: 1m
        labels: {severity: page}
        annotations:
          summary: "The group {{ $labels.group }} is over 1% past its budget."
          description: "Its campaigns have stopped bidding. pacer status gives the cause."

      - alert: PacerNoBills
        expr: max by (campaign) (pacer_off_plan{reason="unbilled"}) > 0
        for: 5m
        labels: {severity: page}
        annotations:
          summary: "{{ or $labels.campaign \"A campaign\" }} has bid a whole budget, and had no bill."
          description: "It may be spending unseen. Check that the exchange can reach the billing URL."

      - alert: PacerUnreadableBills
        expr: sum(increase(pacer_unreadable_bills_total[5m])) > 0
        labels: {severity: page}
        annotations:
          summary: "Bills are coming with prices that cannot be read."
          description: "That spend is not booked. If the exchange encrypts its prices, give --decode-price. Then run pacer reconcile."

      - alert: PacerNoticesRefused
        expr: sum(rate(pacer_responses_total{route="notice", status!="204"}[5m])) > 0.01 * sum(rate(pacer_responses_total{route="notice"}[5m]))
        for: 5m
        labels: {severity: page}
        annotations:
          summary: "Over 1% of the notices are refused."
          description: "A 403 means that the hosts have different secrets, and a 503 that the store cannot take the bill."

      - alert: PacerBidRequestsFailing
        expr: sum(rate(pacer_responses_total{route="bid", status!~"20."}[5m])) > 0.01 * sum(rate(pacer_responses_total{route="bid"}[5m]))
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: "Over 1% of the bid requests fail."
          description: "A 400 has its reason in the header x-error. A 500 is an error in offers, and is in the log."

      - alert: PacerLateBills
        expr: sum by (campaign) (rate(pacer_late_bills_total[5m])) > 0.01 * sum by (campaign) (rate(pacer_wins_total[5m]))
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: "Over 1% of the bills of {{ or $labels.campaign \"the campaigns\" }} come after their holds have expired."
          description: "They can take the spend past the budget. Raise hold_seconds."

      - alert: PacerOffPlan
        expr: max by (campaign, reason) (pacer_off_plan{reason!~"bills|overspent|unbilled"}) > 0
        for: 1h
        labels: {severity: ticket}
        annotations:
          summary: "{{ or $labels.campaign \"A campaign\" }} is off its plan: {{ $labels.reason }}."
          description: "The page Symptoms says what to do about each reason."
