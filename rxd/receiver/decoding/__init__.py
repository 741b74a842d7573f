"""Stage 5: from the symbols' likelihoods to a header and a payload."""
