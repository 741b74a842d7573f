"""Where samples come from: radios, recordings and the simulator."""
