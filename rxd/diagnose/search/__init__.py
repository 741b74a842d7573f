"""Finds the chirp signals in a recording, given nothing but its sample rate."""
