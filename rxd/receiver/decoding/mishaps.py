"""How often a symbol is not what white noise would make it. The decoders mix these into its likelihoods.

They are assumptions about real air, not measurements. Larger ones withhold more frames in white noise, and
`python -m benchmarks.wrong_payloads` shows what smaller ones let through.
"""

NEAR = 1e-4  # its peak lies one bin to a given side, as under a carrier that drifts or jumps
NEAR_SPACED = 0.03  # the same where shifts are four bins apart or more, so that no other value lies there
STRAY = 1e-4  # the largest peak is someone else's
ABSENT = 1e-3  # the signal is not there at all
