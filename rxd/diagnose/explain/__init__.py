"""Says in plain words why a burst, a replay or a running receiver gave no packet."""
