"""A chirp receiver for SDRs: PSK-CSS and LoRa."""
