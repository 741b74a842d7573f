"""Draws what `rxd inspect` found as one HTML page."""
