"""Finds what a recording holds, and says why it does not decode. See docs/inspect.md."""
