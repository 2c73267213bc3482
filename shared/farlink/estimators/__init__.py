"""How a point's error rate and 95% confidence interval are obtained.

A point is one code on one channel. Its method is plain Monte Carlo (`counted`) or, for errors too rare to count, a
formula (`exact`), importance sampling (`sampled`) or a model of error bursts (`model`). Each method has a kind of
`Link`, which `farlink.harness` runs in batches; this package turns the resulting tally into a reported `Point`.

    selection            chooses a point's method, and the `Link` that carries it out
    importance_sampling  Karp-Luby sampling for maximum-likelihood decoders
    burst_model          Reed-Solomon failures, from the error bursts of the inner Viterbi decoder
    intervals            Clopper-Pearson intervals, widened by the design effect where errors are correlated
    points               assembles the `Point`: estimate, interval, theory and notes
"""
