"""Stage 2: an alarm wherever a channel holds a run of up-chirps."""
