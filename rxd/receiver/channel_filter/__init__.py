"""Stage 1: from the source's samples to one channel's, at two samples a chip."""
