"""Puts bursts on the air through a radio. Only `rxd send` and `rxd linktest` use it."""
