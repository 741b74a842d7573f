"""Stage 3: from an alarm to a lock on the preamble's start, carrier offset and phase."""
