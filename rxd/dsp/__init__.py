"""Signal processing: arrays and parameters in, results out, and no I/O."""
