"""What differs between the waveforms: preamble, symbol shape and phase, and frame coding."""
