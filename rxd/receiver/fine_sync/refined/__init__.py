"""The default receiver, which fits timing, frequency and phase to the whole burst."""
