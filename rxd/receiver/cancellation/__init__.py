"""Stage 6: takes a known signal out of a channel, so that a weaker one under it can be heard."""
