"""Stage 6: takes other signals out of a channel, so that a weaker burst under them can be heard.

`screening` zeroes impulses, `subtraction` removes frames that were decoded, and `excision` turns down
whatever else is loud. `conditions` measures what a burst met.
"""
